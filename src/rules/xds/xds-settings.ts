import type { SecureContext } from 'node:tls';

export interface XdsTls {
  /** The name expected of the server, if not the address's. */
  readonly serverName: string | undefined;
  /** Called for each connection, so that rotated certificates are picked up. */
  readContext(): SecureContext;
}

/** How to reach a management server, and what to tell it. */
export interface XdsSettings {
  readonly kind: 'xds';
  readonly address: string;
  readonly nodeId: string;
  readonly nodeMetadata: Readonly<Record<string, string>>;
  readonly headers: Readonly<Record<string, string>>;
  readonly tls: XdsTls | undefined;
  readonly maxMessageBytes: number;
  /** Between attempts while the server cannot be reached. */
  readonly connectRetryMs: number;
  /** After a stream that the server ended or refused. */
  readonly backoff: { initialMs: number; maxMs: number; factor: number; jitter: boolean };
  /** Whether the ports stay closed until the first limits arrive. */
  readonly waitForFirst: boolean;
}
