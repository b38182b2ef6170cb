// Puts the table's values together, and refuses those that cannot go together.
import type { OptionValues } from 'commander';
import { parseRedisUrl, type RedisAddress } from '../store/redis/redis-address.js';
import { collectorAddress, withContext } from './drop-in/client-tls.js';
import { Environment, refuse } from './drop-in/environment.js';
import { headerNames } from './drop-in/header-variables.js';
import { isLoopback, listenerHost } from './drop-in/hosts.js';
import { limitSource } from './drop-in/limit-variables.js';
import { mainRedis, perSecondRedis } from './drop-in/redis-variables.js';
import { telemetryVariables } from './drop-in/telemetry-variables.js';
import { noticeUnsupported } from './drop-in/unsupported.js';
import { grpcSettings } from './grpc-settings.js';
import type { HealthSettings, ResponseSettings, ServerSettings, StoreSettings } from './settings.js';
import { readSources, type Sources } from './values.js';

export function limitsOf({ values, given, env }: Sources): ServerSettings['limits'] {
  const fromVariables = given.server.config === undefined && limitSource(env);
  return fromVariables || { kind: 'files', path: values.server.config, search: {} };
}

function redisOf({ given: { store }, env }: Sources): RedisAddress | undefined {
  if (store.url === 'memory') return undefined;
  const password = env.text('TOKENWELL_STORE_PASSWORD');
  if (store.url === undefined) {
    const address = mainRedis(env);
    return address && password ? { ...address, password, readLogin: undefined } : address;
  }
  const address = parseRedisUrl(store.url);
  return {
    ...address,
    password: address.password ?? password,
    tls: address.tls && withContext(env, address.tls),
  };
}

function storeSettings(sources: Sources): StoreSettings {
  const { values, env } = sources;
  const { url, ...store } = values.store;
  const redis = redisOf(sources);
  if (!redis && values.server.workers > 1) {
    refuse(
      '--workers needs Redis: each process would keep its own counters in memory, and so multiply every limit',
    );
  }
  if (redis && store.stateFile)
    refuse('--state-file saves the memory store; with Redis, use its own persistence');
  if (/[{}]/.test(store.keyPrefix ?? ''))
    refuse("--key-prefix must not hold braces, nor may CACHE_KEY_PREFIX: they would decide every key's slot");
  if (!redis && env.isOn('REDIS_PERSECOND'))
    env.notices.push('REDIS_PERSECOND is ignored: the store is memory');
  return {
    ...store,
    redis,
    perSecondRedis: redis && perSecondRedis(env),
    spareWithinLimit: env.isOn('STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT'),
  };
}

function responseSettings({ values, env }: Sources): ResponseSettings {
  const { ratelimitHeaders, ...rest } = values.response;
  const responseNames = headerNames(env, 'LIMIT');
  const requestNames = headerNames(env, 'LIMIT_REQUEST');
  return {
    ...rest,
    responseHeaders: ratelimitHeaders ? responseNames : undefined,
    requestHeaders: env.isOn('LIMIT_REQUEST_HEADERS_ENABLED') ? requestNames : undefined,
    metadata: env.isOn('RESPONSE_DYNAMIC_METADATA'),
  };
}

function healthSettings({ values, env }: Sources): HealthSettings {
  const atStart = values.store.onError === 'error' ? 'at_start' : 'never';
  return {
    needsStore: env.isOn('REDIS_HEALTH_CHECK_ACTIVE_CONNECTION') ? 'always' : atStart,
    needsDomain: env.isOn('HEALTHY_WITH_AT_LEAST_ONE_CONFIG_LOADED'),
  };
}

function telemetrySettings(sources: Sources): ServerSettings['telemetry'] {
  const { values, env } = sources;
  const { logLevel, logFormat, debugPort, ...rest } = values.telemetry;
  return {
    ...rest,
    ...telemetryVariables(env, values.server.host),
    log: { level: logLevel, format: logFormat },
    debug: { host: listenerHost('DEBUG_HOST', sources), port: debugPort },
  };
}

function tokenOf(token: string | undefined): string | undefined {
  // A Secret often ends in a newline. An empty one must not turn the check off unnoticed.
  if (token === undefined || /^[!-~]+$/.test(token.trim())) return token?.trim();
  refuse('the token must be printable ASCII with no spaces, and not empty');
}

/** `flags` is what commander parsed, for a command that `addServeFlags` made. */
export function serveSettings(
  flags: OptionValues,
  variables: NodeJS.ProcessEnv,
): ServerSettings & { readonly notices: readonly string[] } {
  const sources = readSources(flags, variables);
  const { values, env } = sources;
  const { config, host, httpPort, token, ...rest } = values.server;
  // Node would take an empty host to mean every interface.
  if (host === '') refuse('--host is empty; give it an address, or unset TOKENWELL_HOST');
  const settings: ServerSettings = {
    ...rest,
    limits: limitsOf(sources),
    grpc: grpcSettings(sources),
    http: { host: listenerHost('HOST', sources), port: httpPort },
    token: tokenOf(token),
    store: storeSettings(sources),
    engine: {
      ...values.engine,
      referenceKeys: env.dropIn,
      quotaMode: env.isOn('QUOTA_MODE'),
      calendarMonths: env.isOn('USE_CALENDAR_MONTH_RATE_LIMIT'),
    },
    response: responseSettings(sources),
    health: healthSettings(sources),
    telemetry: telemetrySettings(sources),
  };
  noticeUnsupported(env);
  if (settings.engine.shadowMode) env.notices.push('shadow mode is on: no call is denied');
  if (settings.grpc.tls?.clientCa && !settings.token && !isLoopback(settings.http.host))
    env.notices.push(
      'gRPC asks for a client certificate, but /json is open to all; set TOKENWELL_TOKEN to close it',
    );
  return { ...settings, notices: env.notices };
}

/** The gRPC servers that the server itself calls. */
export function dialledAddresses({ limits }: ServerSettings, variables: NodeJS.ProcessEnv): string[] {
  const collector = collectorAddress(new Environment(variables, false)) ?? 'localhost';
  return limits.kind === 'xds' ? [limits.address, collector] : [collector];
}
