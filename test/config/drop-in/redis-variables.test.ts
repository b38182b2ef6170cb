import { writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { postJson, serveDropIn } from '../../support/drop-in.mjs';
import { awayFromEdge, eventually, tempFile } from '../../support/processes.mjs';
import { command, REDIS, startCluster, startRedis, startSentinel } from '../../support/redis.mjs';
import { settingsOf } from '../../support/settings.js';

const at = (host, port) => ({ host, port });
const read = (REDIS_TYPE, REDIS_URL, more) => settingsOf({ REDIS_TYPE, REDIS_URL, ...more }, '--drop-in');

test.each([
  ['single', ':6380', { topology: at('localhost', 6380) }],
  ['single', 'redis://:pw@:6380/2', { topology: at('localhost', 6380), password: 'pw', db: 2 }],
  ['single', '@abstract', { topology: { kind: 'unix', path: '\0abstract' } }],
  ['single', 'redis://a:1?db=3&username=u&password=p%40', { db: 3, username: 'u', password: 'p@' }],
  ['single', 'redis://v:x,y@a:1/4?db=3&password=p#note', { db: 4, username: 'v', password: 'x,y' }],
  ['cluster', 'a:1, b:2,', { topology: { nodes: [at('a', 1), at('b', 2)] } }],
  [
    'cluster',
    'redis://a:1/0,redis://:p@b:2',
    { topology: { nodes: [at('a', 1), at('b', 2)] }, password: 'p' },
  ],
  ['cluster', 'redis://:x,y@a:1,b:2', { topology: { nodes: [at('a', 1), at('b', 2)] }, password: 'x,y' }],
  ['cluster', 'rediss://a:1,b:2?servername=n', { topology: { kind: 'cluster' }, tls: { servername: 'n' } }],
  [
    'sentinel',
    'main,redis://u:pw@a:1,redis://b,c:3',
    {
      topology: {
        name: 'main',
        nodes: [at('a', 1), at('b', 26379), at('c', 3)],
        auth: { username: 'u', password: 'pw' },
      },
      password: undefined,
    },
  ],
])('a %s Redis is found at %s', (type, url, address) => {
  expect(read(type, url).store.redis).toMatchObject(address);
});

test('a password in its own variable beats that in the address, and leaves the user', () => {
  expect(read('single', 'redis://u:old@a:1', { REDIS_AUTH: 'new' }).store.redis).toMatchObject({
    username: 'u',
    password: 'new',
  });
  const { topology } = read('sentinel', 'm,redis://u:old@a:1', { REDIS_SENTINEL_AUTH: 'new' }).store.redis;
  expect(topology.auth).toEqual({ username: 'u', password: 'new' });
});

test('what the reference would ignore is reported, without its value', () => {
  const more = { REDIS_TLS: 'true', REDIS_TLS_CLIENT_KEY: 'key' };
  expect(read('single', 'redis://a:1?dial_timeout=secret', more).notices).toEqual([
    'the parameter "dial_timeout" in REDIS_URL is ignored',
    'REDIS_TLS_CLIENT_KEY is ignored: REDIS_TLS_CLIENT_CERT is not set',
  ]);
});

describe.skipIf(!REDIS)('on real servers', () => {
  const limits = 'domain: d\ndescriptors: [{ key: user, rate_limit: { unit: day, requests_per_unit: 100 } }]';
  const counts = (server, user) =>
    eventually(async () => (await postJson(server, 'd', [{ user }])).statuses[0].limitRemaining < 100);

  test("a Sentinel's URL carries its own password, and not the primary's", async () => {
    await awayFromEdge(86_400_000, 60_000);
    const { sentinel, primary } = await startSentinel();
    await command(sentinel, 'ACL', 'SETUSER', 'default', 'resetpass', '>pw');
    const env = { REDIS_TYPE: 'sentinel', REDIS_URL: `main,redis://:pw@${sentinel.address}` };
    await counts(await serveDropIn({ redis: primary, limits, env }), 'ada');
    expect(await command(primary, 'KEYS', 'd_user_ada_*')).toHaveLength(1);
  });

  test.each(['single', 'cluster'])(
    'a changed REDIS_AUTH_FILE is used for the next connection to a %s Redis',
    async (type) => {
      const nodes = type === 'single' ? [await startRedis()] : (await startCluster()).nodes;
      const onEach = (...words) => Promise.all(nodes.map((node) => command(node, ...words)));
      await onEach('ACL', 'SETUSER', 'first', 'on', '>one', '~*', '&*', '+@all');
      await onEach('ACL', 'SETUSER', 'second', 'on', '>two', '~*', '&*', '+@all');
      const env = {
        REDIS_TYPE: type,
        REDIS_URL: nodes.map(({ url }) => url).join(),
        REDIS_AUTH_FILE: tempFile('auth', 'first:one\n'),
      };
      const server = await serveDropIn({ redis: nodes[0], limits, env });
      await counts(server, 'before');
      writeFileSync(env.REDIS_AUTH_FILE, 'second:two\n');
      // It closes that user's connections too.
      await onEach('ACL', 'DELUSER', 'first');
      for (const user of ['a', 'b', 'c', 'd', 'e', 'f']) await counts(server, user);
      expect((await onEach('CLIENT', 'LIST')).join()).toContain('user=second');
    },
  );
});
