import { join } from 'node:path';
import { parseRedisUrl } from '../store/redis/redis-address.js';
import { Environment, refuse } from './drop-in/environment.js';
import { limitSource } from './drop-in/limit-variables.js';
import { mainRedis, perSecondRedis } from './drop-in/redis-variables.js';
import { noticeUnsupported } from './drop-in/unsupported.js';
import { defaultHost, grpcSettings, httpAddress, isLoopback } from './listener-settings.js';
import type { ServeFlags } from './serve-flags.js';
import type {
  HeaderNames,
  HealthSettings,
  ResponseSettings,
  ServerSettings,
  StoreSettings,
} from './settings.js';
import { telemetrySettings } from './telemetry-settings.js';

export const EXAMPLE_LIMITS = join(import.meta.dirname, '../../envoy/limits');

const HEADER_NAMES = { limit: 'RateLimit-Limit', remaining: 'RateLimit-Remaining', reset: 'RateLimit-Reset' };

function storeSettings(flags: ServeFlags, env: Environment): StoreSettings {
  const address =
    flags.store === undefined
      ? mainRedis(env)
      : flags.store === 'memory'
        ? undefined
        : parseRedisUrl(flags.store);
  if (!address && flags.workers > 1) {
    refuse(
      '--workers needs Redis: each process would keep its own counters in memory, and so multiply every limit',
    );
  }
  if (address && flags.stateFile)
    refuse('--state-file saves the memory store; with Redis, use its own persistence');
  const keyPrefix = flags.keyPrefix ?? env.text('CACHE_KEY_PREFIX');
  if (/[{}]/.test(keyPrefix ?? ''))
    refuse("--key-prefix must not hold braces, nor may CACHE_KEY_PREFIX: they would decide every key's slot");
  if (!address && env.isOn('REDIS_PERSECOND'))
    env.notices.push('REDIS_PERSECOND is ignored: the store is memory');
  const ownPassword = env.text('TOKENWELL_STORE_PASSWORD');
  const password = flags.store ? (address?.password ?? ownPassword) : (ownPassword ?? address?.password);
  return {
    redis: address && { ...address, password },
    perSecondRedis: address && perSecondRedis(env),
    keyPrefix,
    timeoutMs: flags.storeTimeoutMs,
    maxKeys: flags.maxKeys,
    stateFile: flags.stateFile,
    stateIntervalMs: flags.stateIntervalMs,
    onError: flags.onStoreError,
    spareWithinLimit: env.isOn('STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT'),
  };
}

function headerName(text: string): string {
  if (/^[\w!#$%&'*+.^`|~-]+$/.test(text)) return text;
  throw new Error('It must be the name of an HTTP header.');
}

function headerNames(env: Environment, prefix: string): HeaderNames {
  return {
    limit: env.parsed(`${prefix}_LIMIT_HEADER`, headerName) ?? HEADER_NAMES.limit,
    remaining: env.parsed(`${prefix}_REMAINING_HEADER`, headerName) ?? HEADER_NAMES.remaining,
    reset: env.parsed(`${prefix}_RESET_HEADER`, headerName) ?? HEADER_NAMES.reset,
  };
}

function responseSettings(flags: ServeFlags, env: Environment): ResponseSettings {
  const responseNames = headerNames(env, 'LIMIT');
  const requestNames = headerNames(env, 'LIMIT_REQUEST');
  return {
    responseHeaders:
      (flags.ratelimitHeaders ?? env.isOn('LIMIT_RESPONSE_HEADERS_ENABLED')) ? responseNames : undefined,
    requestHeaders: env.isOn('LIMIT_REQUEST_HEADERS_ENABLED') ? requestNames : undefined,
    retryAfter: flags.retryAfter,
    metadata: env.isOn('RESPONSE_DYNAMIC_METADATA'),
  };
}

function healthSettings(flags: ServeFlags, env: Environment): HealthSettings {
  const atStart = env.dropIn && flags.onStoreError === 'error' ? 'at_start' : 'never';
  return {
    needsStore: env.isOn('REDIS_HEALTH_CHECK_ACTIVE_CONNECTION') ? 'always' : atStart,
    needsDomain: env.isOn('HEALTHY_WITH_AT_LEAST_ONE_CONFIG_LOADED'),
  };
}

function tokenOf({ token }: ServeFlags): string | undefined {
  // A Secret often ends in a newline. An empty one must not turn the check off unnoticed.
  if (token === undefined || /^[!-~]+$/.test(token.trim())) return token?.trim();
  refuse('the token must be printable ASCII with no spaces, and not empty');
}

/** A flag beats its TOKENWELL_ variable, then envoyproxy/ratelimit's variable, then the default. */
export function serveSettings(
  flags: ServeFlags,
  variables: NodeJS.ProcessEnv,
): ServerSettings & { readonly notices: readonly string[] } {
  // Node would take an empty host to mean every interface.
  if (flags.host === '') refuse('--host is empty; give it an address, or unset TOKENWELL_HOST');
  const env = new Environment(variables, flags.dropIn === true);
  const files = { kind: 'files', path: flags.config ?? EXAMPLE_LIMITS, runtimeFolder: false } as const;
  const settings: ServerSettings = {
    limits: (flags.config === undefined && limitSource(env)) || files,
    mergeDomains: flags.mergeDomains ?? env.isOn('MERGE_DOMAIN_CONFIG'),
    grpc: grpcSettings(flags, env),
    http: httpAddress(flags, env),
    token: tokenOf(flags),
    store: storeSettings(flags, env),
    engine: {
      referenceKeys: env.dropIn,
      shadowMode: flags.shadowMode ?? env.isOn('SHADOW_MODE'),
      quotaMode: env.isOn('QUOTA_MODE'),
      calendarMonths: env.isOn('USE_CALENDAR_MONTH_RATE_LIMIT'),
    },
    response: responseSettings(flags, env),
    health: healthSettings(flags, env),
    telemetry: telemetrySettings(flags, variables, { dropIn: env.dropIn, host: defaultHost(flags, env) }),
    drainMs: flags.drainMs,
  };
  noticeUnsupported(env);
  if (settings.engine.shadowMode) env.notices.push('shadow mode is on: no call is denied');
  if (settings.grpc.tls?.clientCa && !settings.token && !isLoopback(settings.http.host))
    env.notices.push(
      'gRPC asks for a client certificate, but /json is open to all; set TOKENWELL_TOKEN to close it',
    );
  return { ...settings, notices: env.notices };
}
