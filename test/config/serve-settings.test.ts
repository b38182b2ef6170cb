import { dirname } from 'node:path';
import { expect, test } from 'vitest';
import { durationMs } from '../../src/config/drop-in/environment.js';
import { dropFalseSettings } from '../../src/config/flags.js';
import { EXAMPLE_LIMITS } from '../../src/config/table.js';
import { tempFile } from '../support/processes.mjs';
import { settingsOf } from '../support/settings.js';

const EVERYWHERE = expect.stringMatching(/^(0\.0\.0\.0|::)$/);
const redisOf = (env) => settingsOf(env, '--drop-in').store.redis;

test('by default it keeps to loopback, memory and the example limits', () => {
  expect(settingsOf({})).toMatchObject({
    limits: { path: EXAMPLE_LIMITS },
    grpc: { address: { host: '127.0.0.1', port: 8081 }, maxConnectionAgeMs: undefined },
    http: { host: '127.0.0.1', port: 8080 },
    store: { redis: undefined },
    engine: { referenceKeys: false },
    telemetry: { debug: { host: '127.0.0.1' }, statsd: undefined },
    notices: [],
  });
});

test("--drop-in takes the reference's defaults", () => {
  expect(settingsOf({}, '--drop-in')).toMatchObject({
    limits: { path: '/srv/runtime_data/current/config', search: { everyFile: true } },
    grpc: {
      address: { host: EVERYWHERE, port: 8081 },
      maxConnectionAgeMs: 86_400_000,
      maxConnectionAgeGraceMs: 3_600_000,
    },
    http: { host: EVERYWHERE, port: 8080 },
    store: { redis: { topology: { kind: 'unix', path: '/var/run/nutcracker/ratelimit.sock' } } },
    engine: { referenceKeys: true },
    telemetry: { debug: { host: EVERYWHERE, port: 6070 }, statsd: { host: 'localhost', port: 8125 } },
    notices: [],
  });
});

test("a flag beats its variable, which beats the reference's", () => {
  const theirs = { GRPC_PORT: '1', SHADOW_MODE: 'true', REDIS_URL: 'a:1', RUNTIME_ROOT: '/r' };
  const ours = {
    ...theirs,
    TOKENWELL_GRPC_PORT: '2',
    TOKENWELL_SHADOW_MODE: 'false',
    TOKENWELL_STORE: 'redis://b',
    TOKENWELL_CONFIG: '/c',
  };
  const flags = ['--grpc-port', '3', '--shadow-mode', '--store', 'memory', '--config', '/f'];
  const chosen = ({ grpc, engine, store, limits }) => [
    grpc.address.port,
    engine.shadowMode,
    store.redis?.topology.host,
    limits.path,
  ];
  expect(chosen(settingsOf(theirs))).toEqual([1, true, 'a', '/r/config']);
  expect(chosen(settingsOf(ours))).toEqual([2, false, 'b', '/c']);
  expect(chosen(settingsOf(ours, ...flags))).toEqual([3, true, undefined, '/f']);
});

test("a platform's HOST and REDIS_URL count only with --drop-in, and are otherwise reported", () => {
  const env = { HOST: '192.0.2.1', REDIS_URL: 'redis://:pw@cache:6380' };
  expect(settingsOf(env)).toMatchObject({
    http: { host: '127.0.0.1' },
    store: { redis: undefined },
    notices: [expect.stringMatching(/^HOST is ignored/), expect.stringMatching(/^REDIS_URL is ignored/)],
  });
  expect(settingsOf(env, '--drop-in')).toMatchObject({
    http: { host: '192.0.2.1' },
    store: { redis: { password: 'pw', topology: { host: 'cache', port: 6380 } } },
  });
});

test("Kubernetes' service links are not settings", () => {
  const env = { GRPC_PORT: 'tcp://10.0.0.1:81', STATSD_PORT: 'udp://10.0.0.2:8125', DEBUG_PORT: '7' };
  dropFalseSettings(env);
  expect(env).toEqual({ DEBUG_PORT: '7' });
});

test('an empty variable counts as unset, unless it would switch a protection off', () => {
  const env = { TOKENWELL_CONFIG: '', TOKENWELL_TOKEN: '', TOKENWELL_TLS_CLIENT_CA: '' };
  dropFalseSettings(env);
  expect(Object.keys(env)).toEqual(['TOKENWELL_TOKEN', 'TOKENWELL_TLS_CLIENT_CA']);
});

test("Sentinel, Cluster and TLS are read in the reference's forms", () => {
  const sentinel = {
    REDIS_TYPE: 'SENTINEL',
    REDIS_URL: 'main,a:1,[::1]:2',
    REDIS_AUTH: 'u:p:q',
    REDIS_SENTINEL_AUTH: 's',
  };
  const nodes = [
    { host: 'a', port: 1 },
    { host: '::1', port: 2 },
  ];
  expect(redisOf(sentinel)).toMatchObject({
    topology: { kind: 'sentinel', name: 'main', nodes, auth: { password: 's' } },
    username: 'u',
    password: 'p:q',
  });
  expect(redisOf({ REDIS_TYPE: 'cluster', REDIS_URL: 'a:1,[::1]:2' }).topology).toEqual({
    kind: 'cluster',
    nodes,
  });
  expect(redisOf({ REDIS_URL: 'cache:1', REDIS_TLS: 'True' }).tls).toEqual({
    secureContext: expect.anything(),
  });
});

test('a config.yaml beside the config folder stands in for it, even where the reference would not look', () => {
  const path = tempFile('config.yaml', '');
  expect(settingsOf({ RUNTIME_ROOT: dirname(path), RUNTIME_WATCH_ROOT: 'false' }).limits.path).toBe(path);
});

test('durations are read as Go writes them', () => {
  expect(['0', '1h30m', '1.5s', '250ms', '150us'].map(durationMs)).toEqual([0, 5_400_000, 1500, 250, 1]);
});

test.each([
  [{ GRPC_PORT: '70000' }, 'GRPC_PORT cannot be used: it must be a whole number'],
  [{ SHADOW_MODE: 'yes' }, 'SHADOW_MODE cannot be used: it must be true or false'],
  [{ GRPC_MAX_CONNECTION_AGE: '24' }, 'must be a duration'],
  [{ CONFIG_TYPE: 'xds' }, 'one of FILE, GRPC_XDS_SOTW'],
  [{ BACKEND_TYPE: 'memcache' }, 'unsupported'],
  [{ REDIS_SOCKET_TYPE: 'tcp' }, 'REDIS_URL is not set'],
  [{ REDIS_URL: 'a:1', REDIS_AWS_IAM_AUTH: 'true' }, 'REDIS_AWS_IAM_AUTH is unsupported'],
  [{ REDIS_URL: 'a:1', REDIS_AUTH: 'p', REDIS_AUTH_FILE: 'f' }, 'cannot both be set'],
  [{ REDIS_URL: 'a:1', REDIS_AUTH_FILE: 'no-such-file' }, 'REDIS_AUTH_FILE cannot be used: ENOENT'],
  [{ REDIS_TYPE: 'sentinel', REDIS_URL: 'a:1' }, "the primary's name"],
  [{ LIMIT_LIMIT_HEADER: 'a\r\nb' }, 'the name of an HTTP header'],
  [{ GRPC_SERVER_USE_TLS: 'true' }, 'TLS needs'],
  [{ TOKENWELL_TLS_CLIENT_CA: 'ca' }, 'TLS needs'],
  [{ TOKENWELL_TLS_CERT: 'c', TOKENWELL_TLS_KEY: 'k', TOKENWELL_TLS_CLIENT_CA: '' }, 'is empty'],
  [
    { TOKENWELL_TLS_CERT: 'c', TOKENWELL_TLS_KEY: 'k', GRPC_CLIENT_TLS_SAN: 'n' },
    'only with --tls-client-ca',
  ],
  [{ TOKENWELL_TOKEN: '' }, 'not empty'],
])('%j stops start-up', (env, cause) => {
  expect(() => settingsOf(env)).toThrow(cause);
});

test('each Redis can have its password in a file, which must not be empty', () => {
  const { store } = settingsOf({
    REDIS_URL: 'a:1',
    REDIS_AUTH_FILE: tempFile('main', 'limiter: with:spaces \r\n'),
    REDIS_PERSECOND: 'true',
    REDIS_PERSECOND_AUTH_FILE: tempFile('second', 'other'),
  });
  expect(store.redis).toMatchObject({ username: 'limiter', password: ' with:spaces ' });
  expect(store.perSecondRedis).toMatchObject({ password: 'other' });
  expect(() => redisOf({ REDIS_AUTH_FILE: tempFile('blank', '\n') })).toThrow('the file is empty');
});

test('request headers are named apart from response headers', () => {
  const { response } = settingsOf({
    LIMIT_RESPONSE_HEADERS_ENABLED: 'true',
    LIMIT_REQUEST_HEADERS_ENABLED: 'true',
    LIMIT_LIMIT_HEADER: 'Down',
    LIMIT_REQUEST_RESET_HEADER: 'Up',
  });
  expect(response.responseHeaders).toMatchObject({ limit: 'Down', reset: 'RateLimit-Reset' });
  expect(response.requestHeaders).toMatchObject({ limit: 'RateLimit-Limit', reset: 'Up' });
});

test('settings that protect less than they seem to are reported', () => {
  const files = { GRPC_SERVER_TLS_CERT: 'c', GRPC_SERVER_TLS_KEY: 'k', GRPC_CLIENT_TLS_CACERT: 'a' };
  expect(settingsOf(files).notices[0]).toContain('GRPC_SERVER_USE_TLS is not true');
  const mutual = { ...files, GRPC_SERVER_USE_TLS: 'true' };
  expect(settingsOf(mutual, '--drop-in').notices).toEqual([expect.stringContaining('/json is open')]);
  expect(settingsOf({ ...mutual, TOKENWELL_TOKEN: 't' }, '--drop-in').notices).toEqual([]);
});
