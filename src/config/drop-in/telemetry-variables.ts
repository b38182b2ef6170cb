import { goPattern } from '../../telemetry/go-pattern.js';
import type {
  Mogrifier,
  StatsdSettings,
  TelemetrySettings,
  TracingSettings,
} from '../../telemetry/settings.js';
import { boolean, port, wholeNumber } from '../flags.js';
import { collectorContext } from './client-tls.js';
import { durationMs, type Environment, oneOf, refuse } from './environment.js';

/** So that a zero interval cannot make a busy loop. */
const MIN_FLUSH_MS = 10;

/** The reference takes any number, and one beyond an end acts as that end. */
function share(text: string): number {
  if (text.trim() !== '' && !Number.isNaN(Number(text))) return Math.min(1, Math.max(0, Number(text)));
  throw new Error('It must be a number from 0 to 1.');
}

function tags(text: string): Record<string, string> {
  const pairs = text.split(',').flatMap((item) => {
    const [, name, value] = /^([^:]+):(.*)$/.exec(item.trim()) ?? [];
    if (name) return value ? [[name, value]] : [];
    throw new Error('It must be name:value pairs, with commas between them.');
  });
  return Object.fromEntries(pairs);
}

function mogrifier(env: Environment, id: string): Mogrifier {
  const prefix = `DOG_STATSD_MOGRIFIER_${id.trim().toUpperCase()}`;
  return {
    pattern: env.parsed(`${prefix}_PATTERN`, goPattern) ?? refuse(`${prefix}_PATTERN is not set`),
    name: env.text(`${prefix}_NAME`) ?? refuse(`${prefix}_NAME is not set`),
    tags: env.parsed(`${prefix}_TAGS`, tags) ?? {},
  };
}

function statsdSettings(env: Environment): StatsdSettings | undefined {
  const dog = env.isOn('USE_DOG_STATSD');
  const plain = env.parsed('USE_STATSD', boolean) ?? (env.dropIn && !dog && !env.isOn('USE_PROMETHEUS'));
  if (dog && plain) refuse('USE_STATSD and USE_DOG_STATSD cannot both be true: they share STATSD_HOST');
  if (!dog && !plain) return undefined;
  const mogrifiers = (dog && env.text('USE_DOG_STATSD_MOGRIFIERS')?.split(',')) || [];
  return {
    dialect: dog ? 'dogstatsd' : 'statsd',
    protocol: dog ? 'udp' : (env.parsed('STATSD_PROTOCOL', oneOf('tcp', 'udp')) ?? 'tcp'),
    host: env.text('STATSD_HOST') ?? 'localhost',
    port: env.parsed('STATSD_PORT', wholeNumber(1, 65535)) ?? 8125,
    flushIntervalMs: Math.max(MIN_FLUSH_MS, env.parsed('STATS_FLUSH_INTERVAL', durationMs) ?? 10_000),
    tags: env.parsed('EXTRA_TAGS', tags) ?? {},
    mogrifiers: mogrifiers.map((id) => mogrifier(env, id)),
  };
}

function prometheusSettings(env: Environment, defaultHost: string): TelemetrySettings['prometheus'] {
  if (!env.isOn('USE_PROMETHEUS')) return undefined;
  const address = env.parsed('PROMETHEUS_ADDR', (text) => {
    const [, host = '', digits] = /^\[?(.*?)\]?:(\d+)$/.exec(text) ?? [];
    if (digits === undefined) throw new Error('It must be host:port, or :port.');
    return { host: host || defaultHost, port: port(digits) };
  });
  const path = env.text('PROMETHEUS_PATH') ?? '/metrics';
  if (!path.startsWith('/')) refuse('PROMETHEUS_PATH must start with a slash');
  return { host: defaultHost, port: 9090, ...address, path, mapperFile: env.text('PROMETHEUS_MAPPER_YAML') };
}

function tracingSettings(env: Environment): TracingSettings | undefined {
  if (!env.isOn('TRACING_ENABLED')) return undefined;
  return {
    protocol: env.parsed('TRACING_EXPORTER_PROTOCOL', oneOf('http', 'grpc')) ?? 'http',
    serviceName: env.text('TRACING_SERVICE_NAME') ?? (env.dropIn ? 'RateLimit' : 'tokenwell'),
    serviceNamespace: env.text('TRACING_SERVICE_NAMESPACE'),
    serviceInstanceId: env.text('TRACING_SERVICE_INSTANCE_ID'),
    samplingRate: env.parsed('TRACING_SAMPLING_RATE', share) ?? 1,
    secureContext: collectorContext(env),
  };
}

/** `host` is where a listener goes when nothing names another address for it. */
export function telemetryVariables(
  env: Environment,
  host: string,
): Omit<TelemetrySettings, 'log' | 'debug' | 'maxMetricValues'> {
  const exporting = !env.isOn('DISABLE_STATS');
  return {
    nearLimitRatio: env.parsed('NEAR_LIMIT_RATIO', share) ?? 0.8,
    statsd: exporting ? statsdSettings(env) : undefined,
    prometheus: exporting ? prometheusSettings(env, host) : undefined,
    tracing: tracingSettings(env),
  };
}
