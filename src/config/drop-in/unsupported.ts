import type { Environment } from './environment.js';

const MEMCACHED = [
  'HOST_PORT',
  'MAX_IDLE_CONNS',
  'SRV',
  'SRV_REFRESH',
  'TLS',
  'TLS_CLIENT_CERT',
  'TLS_CLIENT_KEY',
  'TLS_CACERT',
  'TLS_SKIP_HOSTNAME_VERIFICATION',
].map((name) => `MEMCACHE_${name}`);

const AWS_IAM = ['REDIS', 'REDIS_PERSECOND'].flatMap((prefix) =>
  ['AUTH', 'CACHE_NAME', 'USER_ID', 'SERVERLESS', 'REGION'].map((name) => `${prefix}_AWS_IAM_${name}`),
);

/** Variables that can be ignored without changing a verdict or weakening security, and why they are. */
export const UNSUPPORTED: ReadonlyMap<string, string> = new Map([
  ...MEMCACHED.map((name) => [name, 'Memcached is not a store here'] as const),
  ...AWS_IAM.map((name) => [name, 'Redis is given a password, not an IAM token'] as const),
  ['LIMIT_PER_UNIT_HEADERS_ENABLED', 'the headers tell of one limit, the nearest'],
  ['REDIS_STARTUP_MAX_ELAPSED_TIME', 'the server keeps trying Redis, and does not exit'],
  ['SANITIZE_DESCRIPTOR_METRIC_DOTS', 'metric names keep the dots in keys and values'],
  ['PROMETHEUS_RESPONSE_TIME_AS_MILLISECONDS', 'response times are in seconds, as their name says'],
]);

export function noticeUnsupported(env: Environment): void {
  for (const [name, reason] of UNSUPPORTED) {
    if (env.text(name)) env.notices.push(`${name} is unsupported, and is ignored: ${reason}`);
  }
}
