import type { EngineOptions } from '../engine/context.js';
import type { RedisAddress } from '../store/redis/redis-address.js';
import type { TelemetrySettings } from '../telemetry/settings.js';

export interface StoreSettings {
  /** Absent for the memory store. */
  readonly redis?: RedisAddress | undefined;
  readonly perSecondRedis?: RedisAddress | undefined;
  readonly keyPrefix?: string | undefined;
  readonly timeoutMs?: number | undefined;
  readonly maxKeys?: number | undefined;
  readonly stateFile?: string | undefined;
  readonly stateIntervalMs?: number | undefined;
  readonly onError: 'error' | 'allow' | 'deny' | 'local';
  /** A rejected call costs only the descriptors that were over their limits. */
  readonly spareWithinLimit?: boolean | undefined;
}

export interface FileSettings {
  readonly kind: 'files';
  readonly path: string;
  /** Read as envoyproxy/ratelimit reads its folder: every file at any depth, and there may be none. */
  readonly runtimeFolder: boolean;
}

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

export interface TcpAddress {
  readonly host: string;
  readonly port: number;
}

/** A port, or a Unix socket. */
export type ListenAddress = TcpAddress | { readonly path: string };

/** Paths of PEM files. */
export interface TlsSettings {
  readonly cert: string;
  readonly key: string;
  /** With it, clients need a certificate that it signed. */
  readonly clientCa?: string | undefined;
  /** A DNS name or IP address that a client's certificate must hold. */
  readonly clientSan?: string | undefined;
}

export interface GrpcSettings {
  readonly address: ListenAddress;
  readonly tls?: TlsSettings | undefined;
  /** Whether ShouldRateLimit is answered in front of grpc-js. */
  readonly fastPath: boolean;
  /** A second port, in cleartext, that always has the fast path. */
  readonly fastPort?: TcpAddress | undefined;
  /** Absent means for ever. */
  readonly maxConnectionAgeMs?: number | undefined;
  readonly maxConnectionAgeGraceMs?: number | undefined;
}

export type HeaderNames = Readonly<Record<'limit' | 'remaining' | 'reset', string>>;

/** What a verdict carries besides its statuses. */
export interface ResponseSettings {
  readonly responseHeaders?: HeaderNames | undefined;
  readonly requestHeaders?: HeaderNames | undefined;
  readonly retryAfter?: boolean | undefined;
  readonly metadata?: boolean | undefined;
}

/** What a replica needs before it reports that it is ready. */
export interface HealthSettings {
  readonly needsStore: 'never' | 'at_start' | 'always';
  readonly needsDomain: boolean;
}

/** Everything that a server needs, once flags and the environment have been read. */
export interface ServerSettings {
  readonly limits: FileSettings | XdsSettings;
  readonly mergeDomains: boolean;
  readonly grpc: GrpcSettings;
  readonly http: TcpAddress;
  readonly token: string | undefined;
  readonly store: StoreSettings;
  readonly engine: Omit<EngineOptions, 'onStoreError'>;
  readonly response: ResponseSettings;
  readonly health: HealthSettings;
  readonly telemetry: TelemetrySettings;
  /** How long to stay open but unready at shutdown, so that balancers can move away. */
  readonly drainMs: number;
}
