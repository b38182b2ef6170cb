import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { createAuthority, OPENSSL } from '../support/certificates.mjs';
import {
  healthOf,
  mountConfigMap,
  postJson,
  runtimeFolder,
  serveDropIn,
  startDropIn,
} from '../support/drop-in.mjs';
import { ENVOY, startEnvoy } from '../support/envoy.mjs';
import { awayFromEdge, eventually, freePort, tempFolder } from '../support/processes.mjs';
import { command, REDIS, startCluster, startRedis } from '../support/redis.mjs';
import { portOf } from '../support/tokenwell.mjs';

const DAY_MS = 86_400_000;
const perUser = (count) =>
  `domain: demo\ndescriptors: [{ key: user, rate_limit: { unit: day, requests_per_unit: ${count} } }]`;
const today = () => Math.floor(Date.now() / DAY_MS) * 86_400;
const counters = async (redis) => (await command(redis, 'KEYS', '*')).sort();

describe.skipIf(!REDIS)('in the place of envoyproxy/ratelimit', () => {
  beforeAll(() => awayFromEdge(DAY_MS, 60_000));

  test.skipIf(!ENVOY)("an Istio Deployment's environment and ConfigMap limit real Envoy", async () => {
    const env = {
      ...runtimeFolder(perUser(2)),
      LOG_LEVEL: 'debug',
      RUNTIME_WATCH_ROOT: 'false',
      RUNTIME_IGNOREDOTFILES: 'true',
      LIMIT_RESPONSE_HEADERS_ENABLED: 'true',
      // Kubernetes adds these for Services of the same names.
      REDIS_PORT: 'tcp://127.0.0.1:1',
      TOKENWELL_GRPC_PORT: 'tcp://127.0.0.1:1',
    };
    const server = await serveDropIn({ redis: await startRedis(), env });
    const envoy = await startEnvoy({ ports: { 8081: portOf(server.grpc) } });
    const get = async (user) => {
      const { status, headers } = await fetch(envoy.url, { headers: { 'x-user': user } });
      return `${status} ${headers.get('ratelimit-remaining')}/${headers.get('ratelimit-limit')}`;
    };
    await eventually(async () => (await get('warm-up')).endsWith('/2'));
    expect([await get('ada'), await get('ada'), await get('ada')]).toEqual(['200 1/2', '200 0/2', '429 0/2']);

    mountConfigMap(join(env.RUNTIME_ROOT, 'ratelimit/config'), { 'config.yaml': perUser(5) });
    await eventually(async () => (await get('warm-up')).endsWith('/5'));
    expect(await get('ada')).toBe('200 1/5');
  });

  test('plain fixed windows use its keys, and see what it has counted', async () => {
    const [redis, perSecond] = await Promise.all([
      startRedis({ args: ['--requirepass', 'pw'] }),
      startRedis(),
    ]);
    redis.password = 'pw';
    const limits = `
domain: d
descriptors:
  - { key: a, descriptors: [{ key: b, rate_limit: { unit: day, requests_per_unit: 10 } }] }
  - { key: path, value: /x/*, share_threshold: true, rate_limit: { unit: day, requests_per_unit: 10 } }
  - { key: month, rate_limit: { unit: month, requests_per_unit: 10 } }
  - { key: fast, rate_limit: { unit: second, requests_per_unit: 10 } }`;
    const env = {
      CACHE_KEY_PREFIX: 'rl:',
      REDIS_AUTH: 'default:pw',
      USE_CALENDAR_MONTH_RATE_LIMIT: 'true',
      REDIS_PERSECOND: 'true',
      REDIS_PERSECOND_SOCKET_TYPE: 'tcp',
      REDIS_PERSECOND_URL: perSecond.address,
    };
    const server = await serveDropIn({ redis, limits, env });
    const shared = `rl:d_a_1_b_é_${today()}`;
    await command(redis, 'INCRBY', shared, 7);
    const { statuses } = await postJson(server, 'd', [
      { a: '1', b: 'é' },
      { path: '/x/y' },
      { month: 'm' },
      { fast: 'f' },
    ]);
    expect(statuses.map((status) => status.limitRemaining)).toEqual([2, 9, 9, 9]);
    expect(await command(redis, 'GET', shared)).toBe('8');
    expect(await command(redis, 'TTL', shared)).toBeGreaterThan(0);
    const monthStart = new Date(today() * 1000).setUTCDate(1) / 1000;
    expect(await counters(redis)).toEqual([
      shared,
      `rl:d_month_m_${monthStart}`,
      `rl:d_path_/x/*_${today()}`,
    ]);
    expect(await command(perSecond, 'INFO', 'commandstats')).toMatch(/cmdstat_(incrby|set)/);
  });

  test('no value breaks a call on a Cluster, and a very long one is hashed', async () => {
    const { nodes } = await startCluster();
    const redis = { address: nodes.map(({ address }) => address).join(',') };
    const server = await serveDropIn({ redis, limits: perUser(1), env: { REDIS_TYPE: 'cluster' } });
    const long = 'x'.repeat(60_000);
    const users = ['{', '}', '{}', '{a}', '}{', '\0\r\n', '', `${long}1`, `${long}2`].map((user) => ({
      user,
    }));
    const codes = async () => (await postJson(server, 'demo', users)).statuses.map(({ code }) => code);
    expect(await codes()).toEqual(users.map(() => 'OK'));
    expect(await codes()).toEqual(users.map(() => 'OVER_LIMIT'));
    const keys = (await Promise.all(nodes.map(counters))).flat();
    expect(keys).toHaveLength(users.length);
    expect(Math.max(...keys.map((key) => key.length))).toBeLessThan(200);
  });

  test('STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT spares the counters that had room', async () => {
    const redis = await startRedis();
    const env = { STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT: 'true' };
    const server = await serveDropIn({ redis, limits: perUser(2), env });
    const statuses = [];
    for (const users of [['a'], ['a', 'b'], ['b', 'a'], ['b']]) {
      statuses.push(
        (
          await postJson(
            server,
            'demo',
            users.map((user) => ({ user })),
          )
        ).status,
      );
    }
    expect(statuses).toEqual([200, 200, 429, 200]);
    expect(await command(redis, 'MGET', `demo_user_a_${today()}`, `demo_user_b_${today()}`)).toEqual([
      '3',
      '2',
    ]);
  });

  test('health waits for Redis, and follows it when asked to', async () => {
    const path = join(tempFolder(), 'redis.sock');
    const options = { redis: { address: path }, limits: perUser(5) };
    const [plain, active] = await Promise.all(
      ['false', 'true'].map((on) =>
        serveDropIn({
          ...options,
          env: { REDIS_SOCKET_TYPE: 'unix', REDIS_HEALTH_CHECK_ACTIVE_CONNECTION: on },
        }),
      ),
    );
    expect(await healthOf(plain)).toBe('500 the store is not answering');
    const redis = await startRedis({ args: ['--unixsocket', path] });
    for (const server of [plain, active]) await eventually(async () => (await healthOf(server)) === '200 OK');
    await redis.stop();
    await eventually(async () => (await healthOf(active)).startsWith('500'));
    expect((await postJson(plain, 'demo', [{ user: 'a' }])).status).toBe(503);
    expect(await healthOf(plain)).toBe('200 OK');
  });

  const hasTls = () => /BUILD_TLS|libssl/.test(String(execFileSync('sh', ['-c', `ldd "${REDIS}" || true`])));

  test.skipIf(!OPENSSL || !REDIS || !hasTls())(
    "Redis's certificate is checked, less its name if so set",
    async () => {
      const authority = createAuthority('redis');
      const [own, client] = [authority.issue('redis.test'), authority.issue('limits.test')];
      const port = await freePort();
      const files = [
        '--tls-cert-file',
        own.cert,
        '--tls-key-file',
        own.key,
        '--tls-ca-cert-file',
        authority.cert,
      ];
      await startRedis({ args: ['--tls-port', port, ...files] });
      const env = {
        REDIS_TLS: 'true',
        REDIS_TLS_CACERT: authority.cert,
        REDIS_TLS_CLIENT_CERT: client.cert,
        REDIS_TLS_CLIENT_KEY: client.key,
        REDIS_TLS_SKIP_HOSTNAME_VERIFICATION: 'true',
      };
      const variants = [
        {},
        { REDIS_TLS_SKIP_HOSTNAME_VERIFICATION: 'false' },
        { REDIS_TLS_CACERT: createAuthority('other').cert },
      ];
      const [trusting, ...wary] = await Promise.all(
        variants.map((change) =>
          serveDropIn({
            redis: { address: `127.0.0.1:${port}` },
            limits: perUser(5),
            env: { ...env, ...change },
          }),
        ),
      );
      await eventually(async () => (await postJson(trusting, 'demo', [{ user: 'a' }])).status === 200);
      for (const server of wary) await server.until(() => /certificate|altnames/.test(server.stderr));
    },
  );

  test('an unsupported variable is named at start-up, and Memcached stops it', async () => {
    const redis = await startRedis();
    const server = await serveDropIn({ redis, env: { MEMCACHE_TLS: 'true' } });
    await server.until(() => server.stderr.includes('no domain has limits, so every call is allowed'));
    expect(server.stderr).toContain('MEMCACHE_TLS is unsupported');
    const refused = startDropIn({ redis, env: { BACKEND_TYPE: 'memcache' } });
    expect([await refused.exited, refused.stderr]).toEqual([
      1,
      expect.stringContaining('memcache is unsupported'),
    ]);
  });
});
