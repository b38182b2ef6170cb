import { LOG_FORMATS, LOG_LEVELS, type LogSettings } from '../../telemetry/settings.js';
import type { Given, StandIn, Values } from '../values.js';
import { type Environment, oneOf } from './environment.js';
import { hostAsInGo, socketPathAsInGo } from './hosts.js';

type StandIns = {
  readonly [Section in keyof Values]?: {
    readonly [Name in keyof Values[Section]]?: StandIn<Values[Section][Name]>;
  };
};

export function wantsTls(env: Environment, given: Given): boolean {
  return Object.values(given.tls).some(Boolean) || env.isOn('GRPC_SERVER_USE_TLS');
}

function withTls(name: string): StandIn<string> {
  return (env, given) =>
    wantsTls(env, given) ? env.text(name) : env.ignore([name], 'GRPC_SERVER_USE_TLS is not true');
}

function logLevel(text: string): LogSettings['level'] {
  const level = oneOf(...LOG_LEVELS, 'warning', 'panic')(text);
  if (level === 'warning') return 'warn';
  return level === 'panic' ? 'fatal' : level;
}

/** What stands in for a setting that was not given: envoyproxy/ratelimit's variable, or its default. */
export const STAND_INS: StandIns = {
  server: {
    mergeDomains: 'MERGE_DOMAIN_CONFIG',
    host: (env) => (env.dropIn ? hostAsInGo('0.0.0.0') : undefined),
    httpPort: 'PORT',
  },
  grpc: {
    port: 'GRPC_PORT',
    socket: (env, given) =>
      given.grpc.port === undefined ? env.parsed('GRPC_UDS', socketPathAsInGo) : undefined,
  },
  tls: {
    cert: withTls('GRPC_SERVER_TLS_CERT'),
    key: withTls('GRPC_SERVER_TLS_KEY'),
    clientCa: withTls('GRPC_CLIENT_TLS_CACERT'),
    clientSan: withTls('GRPC_CLIENT_TLS_SAN'),
  },
  store: { keyPrefix: 'CACHE_KEY_PREFIX' },
  engine: { shadowMode: 'SHADOW_MODE' },
  response: { ratelimitHeaders: 'LIMIT_RESPONSE_HEADERS_ENABLED' },
  telemetry: {
    debugPort: 'DEBUG_PORT',
    logLevel: (env) => env.parsed('LOG_LEVEL', logLevel) ?? (env.dropIn ? 'warn' : undefined),
    logFormat: (env) =>
      LOG_FORMATS.find((format) => format === env.text('LOG_FORMAT')?.toLowerCase()) ??
      env.ignore(['LOG_FORMAT'], `it is not one of ${LOG_FORMATS.join(', ')}`),
  },
};
