import { readFileSync } from 'node:fs';
import type { Credentials, RedisAddress } from '../../store/redis/redis-address.js';
import { redisTls, withContext } from './client-tls.js';
import { type Environment, oneOf, refuse } from './environment.js';
import { parseRedisVariable } from './redis-urls.js';

const DEFAULT_SOCKETS = {
  REDIS: '/var/run/nutcracker/ratelimit.sock',
  REDIS_PERSECOND: '/var/run/nutcracker/ratelimitpersecond.sock',
};
type Prefix = keyof typeof DEFAULT_SOCKETS;

/** `password`, or `user:password`. What it leaves out comes from the address. */
function credentialsOf(text: string | undefined, inAddress: Credentials): Credentials {
  const [, username, password] = /^(?:([^:]*):)?(.*)$/s.exec(text ?? '') ?? [];
  return { username: username || inAddress.username, password: password || inAddress.password };
}

function loginInFile(path: string, inAddress: Credentials): Credentials & Pick<RedisAddress, 'readLogin'> {
  const read = () => {
    // Only the line's end goes: a password may start or end with a space.
    const text = readFileSync(path, 'utf8').replace(/[\r\n]+$/, '');
    if (text === '') throw new Error('the file is empty');
    return credentialsOf(text, inAddress);
  };
  let lastGood = read();
  return {
    ...lastGood,
    readLogin() {
      try {
        lastGood = read();
      } catch {
        // It is being rewritten. If the last password has gone too, Redis's refusal is logged.
      }
      return lastGood;
    },
  };
}

function loginOf(env: Environment, prefix: Prefix, inAddress: Credentials): Credentials {
  const [inline, file] = [`${prefix}_AUTH`, `${prefix}_AUTH_FILE`];
  const iam = `${prefix}_AWS_IAM_AUTH`;
  // To ignore it would be to connect as Redis's default user.
  if (env.isOn(iam)) refuse(`${iam} is unsupported: give a password in ${inline} or ${file}`);
  if (env.text(inline) && env.text(file)) refuse(`${inline} and ${file} cannot both be set`);
  return (
    env.parsed(file, (path) => loginInFile(path, inAddress)) ?? credentialsOf(env.text(inline), inAddress)
  );
}

function locate(env: Environment, prefix: Prefix): RedisAddress {
  const type = env.parsed(`${prefix}_TYPE`, oneOf('single', 'sentinel', 'cluster')) ?? 'single';
  // The reference does not look at it for a Cluster or Sentinels.
  const socketType =
    type === 'single' ? env.parsed(`${prefix}_SOCKET_TYPE`, oneOf('unix', 'tcp', 'tcp4', 'tcp6')) : 'tcp';
  const located = env.parsed(`${prefix}_URL`, (text) =>
    parseRedisVariable(text, {
      type,
      unix: socketType && socketType === 'unix',
      onIgnored: (name) =>
        env.notices.push(`the parameter ${JSON.stringify(name)} in ${prefix}_URL is ignored`),
    }),
  );
  if (!located && (socketType ?? 'unix') !== 'unix') refuse(`${prefix}_URL is not set`);
  return located ?? { topology: { kind: 'unix', path: DEFAULT_SOCKETS[prefix] }, db: 0 };
}

function addressOf(env: Environment, prefix: Prefix): RedisAddress {
  const located = locate(env, prefix);
  const { topology } = located;
  const sentinelAuth = env.text(`${prefix}_SENTINEL_AUTH`);
  const secure = env.isOn(`${prefix}_TLS`) || located.tls;
  const inUrl = Object.entries(located.tls ?? {}).filter(([, value]) => value !== undefined);
  return {
    ...located,
    ...loginOf(env, prefix, located),
    ...(topology.kind === 'sentinel' && {
      topology: { ...topology, auth: credentialsOf(sentinelAuth, topology.auth) },
    }),
    tls: secure ? withContext(env, { ...redisTls(env), ...Object.fromEntries(inUrl) }) : undefined,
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
