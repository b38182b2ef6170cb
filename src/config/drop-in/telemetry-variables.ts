interface Variable {
  readonly status: 'honoured' | 'not needed' | 'unsupported';
  readonly note: string;
}

const honoured = (note: string): Variable => ({ status: 'honoured', note });
const unsupported = (note: string): Variable => ({ status: 'unsupported', note });

/** envoyproxy/ratelimit's variables for logs, stats and traces. Ignoring one changes no verdict. */
export const TELEMETRY_VARIABLES: Readonly<Record<string, Variable>> = {
  DEBUG_HOST: honoured('the address of the debug port'),
  DEBUG_PORT: honoured('as --debug-port'),
  LOG_LEVEL: honoured('as --log-level; warn by default under --drop-in'),
  LOG_FORMAT: honoured('as --log-format'),
  NEAR_LIMIT_RATIO: honoured('hits past this share of a limit count as near it'),
  DISABLE_STATS: honoured('turns off StatsD and the Prometheus port; the debug port stays'),
  USE_STATSD: honoured('on by default only under --drop-in, when no other sink is chosen'),
  STATSD_HOST: honoured('localhost by default'),
  STATSD_PORT: honoured('8125 by default'),
  STATSD_PROTOCOL: honoured('tcp or udp'),
  STATS_FLUSH_INTERVAL: honoured('for StatsD; Prometheus always reads current figures'),
  EXTRA_TAGS: honoured('for StatsD and DogStatsD'),
  USE_DOG_STATSD: honoured('over UDP'),
  USE_DOG_STATSD_MOGRIFIERS: honoured('with DOG_STATSD_MOGRIFIER_<ID>_PATTERN, _NAME and _TAGS'),
  SANITIZE_DESCRIPTOR_METRIC_DOTS: unsupported('metric names keep the dots in keys and values'),
  USE_PROMETHEUS: honoured('opens a port of its own; the debug port has /metrics anyway'),
  PROMETHEUS_ADDR: honoured(':9090 by default'),
  PROMETHEUS_PATH: honoured('/metrics by default'),
  PROMETHEUS_MAPPER_YAML: unsupported('metrics have the names of the default mapping'),
  PROMETHEUS_RESPONSE_TIME_AS_MILLISECONDS: unsupported('response times are in seconds, as their name says'),
  TRACING_ENABLED: honoured('with the standard OTEL_EXPORTER_OTLP_* variables'),
  TRACING_EXPORTER_PROTOCOL: honoured('http or grpc'),
  TRACING_SAMPLING_RATE: honoured('for calls that come with no traceparent'),
  TRACING_SERVICE_NAME: honoured('RateLimit by default under --drop-in, otherwise tokenwell'),
  TRACING_SERVICE_NAMESPACE: honoured('none by default'),
  TRACING_SERVICE_INSTANCE_ID: honoured('random by default'),
};
