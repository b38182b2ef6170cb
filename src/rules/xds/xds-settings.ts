/** How to reach a management server, and what to tell it. */
export interface XdsSettings {
  readonly kind: 'xds';
  readonly address: string;
  readonly nodeId: string;
  readonly nodeMetadata: Readonly<Record<string, string>>;
  readonly headers: Readonly<Record<string, string>>;
  /** Paths of PEM files, and the name expected of the server. */
  readonly tls: Partial<Record<'cert' | 'key' | 'ca' | 'serverName', string>> | undefined;
  readonly maxMessageBytes: number;
  /** Between attempts while the server cannot be reached. */
  readonly connectRetryMs: number;
  /** After a stream that the server ended or refused. */
  readonly backoff: { initialMs: number; maxMs: number; factor: number; jitter: boolean };
  /** Whether the ports stay closed until the first limits arrive. */
  readonly waitForFirst: boolean;
}
