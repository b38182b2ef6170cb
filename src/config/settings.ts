// The settings as the server takes them. Each section has its entries of the table, except those that
// are put together into something else, and what only envoyproxy/ratelimit's variables can set.
import type { EngineOptions } from '../engine/context.js';
import type { ReadOptions } from '../rules/files/limit-files.js';
import type { XdsSettings } from '../rules/xds/xds-settings.js';
import type { RedisAddress } from '../store/redis/redis-address.js';
import type { TelemetrySettings } from '../telemetry/settings.js';
import type { Values } from './values.js';

export interface StoreSettings extends Omit<Values['store'], 'url'> {
  /** Absent for the memory store. */
  readonly redis?: RedisAddress | undefined;
  readonly perSecondRedis?: RedisAddress | undefined;
  /** A rejected call costs only the descriptors that were over their limits. */
  readonly spareWithinLimit?: boolean | undefined;
}

export interface FileSettings {
  readonly kind: 'files';
  readonly path: string;
  /** Empty, unless the folder is read as envoyproxy/ratelimit reads its own. */
  readonly search: ReadOptions;
}

export interface TcpAddress {
  readonly host: string;
  readonly port: number;
}

/** A port, or a Unix socket. */
export type ListenAddress = TcpAddress | { readonly path: string };

/** Paths of PEM files. */
export type TlsSettings = Values['tls'] & { readonly cert: string; readonly key: string };

export interface GrpcSettings extends Omit<Values['grpc'], 'port' | 'socket' | 'noFastPath' | 'fastPort'> {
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
export interface ResponseSettings extends Partial<Omit<Values['response'], 'ratelimitHeaders'>> {
  readonly responseHeaders?: HeaderNames | undefined;
  readonly requestHeaders?: HeaderNames | undefined;
  readonly metadata?: boolean | undefined;
}

/** What a replica needs before it reports that it is ready. */
export interface HealthSettings {
  readonly needsStore: 'never' | 'at_start' | 'always';
  readonly needsDomain: boolean;
}

/** Everything that a server needs, once flags and the environment have been read. */
export interface ServerSettings extends Omit<Values['server'], 'config' | 'host' | 'httpPort'> {
  readonly limits: FileSettings | XdsSettings;
  readonly grpc: GrpcSettings;
  readonly http: TcpAddress;
  readonly store: StoreSettings;
  readonly engine: Values['engine'] & Omit<EngineOptions, 'onStoreError'>;
  readonly response: ResponseSettings;
  readonly health: HealthSettings;
  readonly telemetry: TelemetrySettings & Omit<Values['telemetry'], 'debugPort' | 'logLevel' | 'logFormat'>;
}
