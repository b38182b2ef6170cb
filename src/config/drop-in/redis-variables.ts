import { readFileSync } from 'node:fs';
import { isIP } from 'node:net';
import type { ConnectionOptions } from 'node:tls';
import {
  type Credentials,
  parseEndpoint,
  parseRedisUrl,
  type RedisAddress,
  type Topology,
} from '../../store/redis/redis-address.js';
import { type Environment, oneOf, refuse } from './environment.js';

const DEFAULT_SOCKETS = {
  REDIS: '/var/run/nutcracker/ratelimit.sock',
  REDIS_PERSECOND: '/var/run/nutcracker/ratelimitpersecond.sock',
};
type Prefix = keyof typeof DEFAULT_SOCKETS;

const TLS_FILES = ['REDIS_TLS_CACERT', 'REDIS_TLS_CLIENT_CERT', 'REDIS_TLS_CLIENT_KEY'];

/** `password`, or `user:password`. */
function credentialsOf(text: string): Credentials {
  const colon = text.indexOf(':');
  if (colon < 0) return { password: text };
  return { username: text.slice(0, colon) || undefined, password: text.slice(colon + 1) };
}

function credentialsInFile(path: string): Credentials {
  // Only the line's end goes: a password may start or end with a space.
  const text = readFileSync(path, 'utf8').replace(/[\r\n]+$/, '');
  if (text === '') throw new Error('the file is empty');
  return credentialsOf(text);
}

function loginOf(env: Environment, prefix: Prefix): Credentials | undefined {
  const [inline, file] = [`${prefix}_AUTH`, `${prefix}_AUTH_FILE`];
  const iam = `${prefix}_AWS_IAM_AUTH`;
  // To ignore it would be to connect as Redis's default user.
  if (env.isOn(iam)) refuse(`${iam} is unsupported: give a password in ${inline} or ${file}`);
  if (env.text(inline) && env.text(file)) refuse(`${inline} and ${file} cannot both be set`);
  return env.parsed(file, credentialsInFile) ?? env.parsed(inline, credentialsOf);
}

function tlsOf(env: Environment, topology: Topology): ConnectionOptions {
  const [ca, cert, key] = TLS_FILES.map((name) => env.parsed(name, (path) => readFileSync(path)));
  if (!cert !== !key) refuse('REDIS_TLS_CLIENT_CERT and REDIS_TLS_CLIENT_KEY must be set together');
  return {
    ...{ ca, cert, key },
    // Node sends no name unless told to, and some hosted Redis services route by it.
    servername: topology.kind === 'single' && !isIP(topology.host) ? topology.host : undefined,
    ...(env.isOn('REDIS_TLS_SKIP_HOSTNAME_VERIFICATION') && { checkServerIdentity: () => undefined }),
  };
}

function locate(env: Environment, prefix: Prefix): RedisAddress {
  const type = env.parsed(`${prefix}_TYPE`, oneOf('single', 'sentinel', 'cluster')) ?? 'single';
  const socketType = env.parsed(`${prefix}_SOCKET_TYPE`, oneOf('unix', 'tcp', 'tcp4', 'tcp6'));
  const auth = env.parsed(`${prefix}_SENTINEL_AUTH`, credentialsOf) ?? {};
  const located = env.parsed(`${prefix}_URL`, (url): RedisAddress => {
    if (url.includes('://')) {
      return parseRedisUrl(type === 'cluster' ? url.replace(/^(\w+):/, '$1+cluster:') : url);
    }
    if (type === 'cluster') {
      return {
        topology: { kind: type, nodes: url.split(',').map((node) => parseEndpoint(node, 6379)) },
        db: 0,
      };
    }
    if (type === 'sentinel') {
      const [name = '', ...sentinels] = url.split(',');
      if (sentinels.length === 0)
        throw new Error("it must be the primary's name, then each Sentinel's host:port");
      const nodes = sentinels.map((node) => parseEndpoint(node, 26379));
      return { topology: { kind: type, nodes, name, auth }, db: 0 };
    }
    const unix = socketType ? socketType === 'unix' : !/:\d+$/.test(url);
    return {
      topology: unix ? { kind: 'unix', path: url } : { kind: type, ...parseEndpoint(url, 6379) },
      db: 0,
    };
  });
  if (!located && (type !== 'single' || (socketType ?? 'unix') !== 'unix'))
    refuse(`${prefix}_URL is not set`);
  return located ?? { topology: { kind: 'unix', path: DEFAULT_SOCKETS[prefix] }, db: 0 };
}

function addressOf(env: Environment, prefix: Prefix): RedisAddress {
  const located = locate(env, prefix);
  const secure = env.isOn(`${prefix}_TLS`) || located.tls;
  const given = Object.entries(located.tls ?? {}).filter(([, value]) => value !== undefined);
  return {
    ...located,
    ...loginOf(env, prefix),
    tls: secure ? { ...tlsOf(env, located.topology), ...Object.fromEntries(given) } : undefined,
  };
}

/** Undefined when nothing asks for Redis. */
export function mainRedis(env: Environment): RedisAddress | undefined {
  const backend = env.parsed('BACKEND_TYPE', oneOf('redis', 'memcache'));
  if (backend === 'memcache')
    refuse('BACKEND_TYPE=memcache is unsupported: keep the counters in Redis or Valkey');
  if (env.dropIn || backend || env.text('REDIS_SOCKET_TYPE') || env.text('REDIS_TYPE'))
    return addressOf(env, 'REDIS');
  const url = env.text('REDIS_URL');
  // Many platforms put an application's own Redis in this variable, always as a URL.
  if (url?.includes('://'))
    return env.ignore(['REDIS_URL'], 'it may be meant for another program; give it to --store');
  return url ? addressOf(env, 'REDIS') : undefined;
}

export function perSecondRedis(env: Environment): RedisAddress | undefined {
  return env.isOn('REDIS_PERSECOND') ? addressOf(env, 'REDIS_PERSECOND') : undefined;
}
