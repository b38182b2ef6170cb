import type { SecureContext } from 'node:tls';

export const LOG_LEVELS = ['trace', 'debug', 'info', 'warn', 'error', 'fatal'] as const;
export const LOG_FORMATS = ['text', 'json'] as const;

/** Each value is five series, so this and the cap on all values keep a scrape near a megabyte. */
export const DEFAULT_MAX_METRIC_VALUES = 500;

export interface LogSettings {
  readonly level: (typeof LOG_LEVELS)[number];
  readonly format: (typeof LOG_FORMATS)[number];
}

export interface HostAndPort {
  readonly host: string;
  readonly port: number;
}

/** Renames the stats that match, for DogStatsD. `$1` in the name or a tag's value is a group of the match. */
export interface Mogrifier {
  readonly pattern: RegExp;
  readonly name: string;
  readonly tags: Readonly<Record<string, string>>;
}

export interface StatsdSettings extends HostAndPort {
  readonly dialect: 'statsd' | 'dogstatsd';
  readonly protocol: 'tcp' | 'udp';
  readonly flushIntervalMs: number;
  readonly tags: Readonly<Record<string, string>>;
  readonly mogrifiers: readonly Mogrifier[];
}

export interface TracingSettings {
  readonly protocol: 'http' | 'grpc';
  readonly serviceName: string;
  readonly serviceNamespace: string | undefined;
  readonly serviceInstanceId: string | undefined;
  /** The share of calls traced, among those whose caller has not decided. */
  readonly samplingRate: number;
  /** Whom to trust, and as whom to call, when the collector speaks TLS. */
  readonly secureContext?: SecureContext | undefined;
}

export interface PrometheusSettings extends HostAndPort {
  readonly path: string;
  /** Names envoyproxy/ratelimit's stats, in statsd_exporter's format. */
  readonly mapperFile?: string | undefined;
}

/** An exporter that is absent is off. */
export interface TelemetrySettings {
  readonly log: LogSettings;
  readonly debug: HostAndPort;
  /** Hits past this share of a limit are near it. */
  readonly nearLimitRatio: number;
  /** For each rule that asks for values. */
  readonly maxMetricValues: number;
  readonly statsd?: StatsdSettings | undefined;
  /** A port of its own for metrics, besides the debug port. */
  readonly prometheus?: PrometheusSettings | undefined;
  readonly tracing?: TracingSettings | undefined;
}
