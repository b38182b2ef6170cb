import { Redis } from 'ioredis';
import { afterAll, beforeAll, describe, expect, test, vi } from 'vitest';
import { aliasId, descriptorId, referenceAlias } from '../../../src/engine/counter-id.js';
import { createAuthority, OPENSSL } from '../../support/certificates.mjs';
import { awayFromEdge, eventually, freePort, tempFolder } from '../../support/processes.mjs';
import { command, REDIS, startCluster, startRedis } from '../../support/redis.mjs';
import {
  charge,
  charging,
  closeStores,
  connectRedis,
  grantAsk,
  handClock,
  heard,
  keysOn,
  limit,
  newKey,
  openRedis,
  roomOf,
  START_MS,
  YEAR,
} from '../keys.js';

afterAll(closeStores);

const clock = handClock();
const BRACES = [
  '{a}',
  '{}',
  '{}a}',
  '{}{b}',
  '}{',
  '{',
  '{{a}}',
  '{\xff}',
  '\xff\xfe\x00',
  '{x'.repeat(30_000),
];
const entries = (value) => [{ key: 'user', value }];

function aliased(value) {
  const alias = referenceAlias('api', entries(value));
  return { id: aliasId(alias), limits: [limit(10)], alias };
}

/** The scripts that a piece of work sends: in all, and before it has had any reply. */
async function scriptsSent(work) {
  const spy = vi.spyOn(Redis.prototype, 'sendCommand');
  const count = () => spy.mock.calls.filter(([{ name }]) => name.startsWith('eval')).length;
  const done = work();
  await new Promise(setImmediate);
  const atOnce = count();
  await done;
  const inAll = count();
  spy.mockRestore();
  return { atOnce, inAll };
}

describe.skipIf(!REDIS)('one Redis', () => {
  let redis: { url: string };
  beforeAll(async () => {
    redis = await startRedis();
  });

  test('calls that arrive together share one script, whatever their descriptors', async () => {
    const store = await connectRedis(redis.url);
    const call = () => store.charge([0, 5, 5].map((requests) => charging(newKey(limit(requests)))));
    expect(await scriptsSent(() => Promise.all(Array.from({ length: 40 }, call)))).toEqual({
      atOnce: 1,
      inAll: 1,
    });
  });

  test('a burst on a long roster is run a few jobs at a time, each once and in order', async () => {
    const store = await connectRedis(redis.url, { clock });
    const key = newKey();
    const burst = (from, count) =>
      Promise.all(
        Array.from({ length: count }, (_, index) =>
          store.holdSlots(key, { client: `c${from + index}`, holding: 0, wanting: 1 }, 250),
        ),
      );
    await burst(0, 200);
    let grants = [];
    const { atOnce, inAll } = await scriptsSent(async () => {
      grants = await burst(200, 100);
    });
    expect(atOnce).toBe(1);
    expect(inAll).toBeGreaterThan(8);
    expect(grants).toMatchObject(
      grants.map((_, index) => ({ granted: Number(index < 50), clients: 201 + index })),
    );
  });

  test('a replica whose own clock is a year out agrees with the others', async () => {
    const [right, wrong] = [await connectRedis(redis.url), await connectRedis(redis.url)];
    const key = newKey(limit(2, { windowMs: YEAR }));
    await awayFromEdge(YEAR);
    await charge(right, key, 2);
    vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + YEAR });
    expect((await charge(wrong, key).finally(() => vi.useRealTimers())).over).toBe(true);
  });

  test('layout 1 keeps its key names and its counters', async () => {
    const store = await connectRedis(redis.url, { clock, prefix: 'pin:' });
    const limits = [
      limit(10),
      limit(10, { algorithm: 'sliding_window' }),
      limit(10, { algorithm: 'token_bucket' }),
    ];
    const key = { id: descriptorId('api', entries('a b')), limits };
    await store.lease(key, grantAsk({ want: 3 }));
    await store.pause(key, 0);
    await store.holdSlots(key, { client: 'a', holding: 0, wanting: 1 }, 1);
    const stem = 'pin:tw1:{api|user=a%20b}:';
    const tags = ['claims.f60000.s60000.t60000', 'f60000', 'line', 's60000', 'slots', 't60000'];
    expect((await command(redis, 'KEYS', 'pin:*')).sort()).toEqual(tags.map((tag) => stem + tag));

    const stored = Buffer.alloc(32);
    for (const [index, field] of [START_MS, 2, 5, 0].entries()) stored.writeDoubleLE(field, index * 8);
    await command(redis, 'SET', `${stem}s60000`, stored);
    expect(await roomOf(store, { ...key, limits: [limits[1]] })).toBe(3);
  });

  test('a bucket lives as long as the last limit of a batch needs', async () => {
    const store = await connectRedis(redis.url, { clock, graceMs: 0 });
    const [fast, slow] = [100, 1].map((requests) => ({
      id: 'changed',
      limits: [limit(requests, { algorithm: 'token_bucket', burst: 100 })],
    }));
    await Promise.all([charge(store, fast), charge(store, slow, 59)]);
    expect(await command(redis, 'PTTL', 'tw1:{changed}:t60000')).toBeGreaterThan(3_000_000);
  });

  test("an alias is envoyproxy/ratelimit's key, and each side sees the other's hits", async () => {
    const store = await connectRedis(redis.url, { clock, prefix: 'é-' });
    const name = `é-api_user_ada_${START_MS / 1000}`;
    await charge(store, aliased('ada'), 2);
    expect(await command(redis, 'KEYS', 'é-*')).toEqual([name]);
    expect(await command(redis, 'PTTL', name)).toBeGreaterThan(0);
    expect(await command(redis, 'INCRBY', name, 5)).toBe(7);
    expect((await charge(store, aliased('ada'))).room).toBe(2);
    await store.reset(aliased('ada'));
    expect(await command(redis, 'EXISTS', name)).toBe(0);
  });

  test('per-second limits go to their own Redis, and a call can span both', async () => {
    const second = await startRedis();
    const topology = { kind: 'single', host: '127.0.0.1', port: second.port };
    const store = await connectRedis(redis.url, {
      clock,
      prefix: 'two:',
      perSecondAddress: { topology, db: 0 },
    });
    const keys = [newKey(limit(1, { windowMs: 1000 })), newKey(limit(5, { chargeRejected: false }))];
    await eventually(() => roomOf(store, keys[0]));
    for (const over of [false, true])
      expect(await store.charge(keys.map((key) => charging(key)))).toMatchObject([{ over }, { room: 4 }]);
    expect(await keysOn(second)).toEqual([`two:tw1:{${keys[0].id}}:f1000`]);
    expect(await command(redis, 'KEYS', 'two:*')).toEqual([`two:tw1:{${keys[1].id}}:f60000`]);
  });

  test('a database that does not exist is an error, not database 0', async () => {
    const problems = [];
    const store = await openRedis(`${redis.url}/99`, { onHealth: (problem) => problems.push(problem) });
    await eventually(() => problems.length);
    await expect(charge(store, newKey(limit(1)))).rejects.toMatchObject({ code: 'UNAVAILABLE' });
    expect(problems).toEqual([expect.stringContaining('DB index')]);
    await store.close();
  });

  test('health returns after a refusal without any call, as an unready replica gets none', async () => {
    const store = await connectRedis(redis.url);
    await command(redis, 'CONFIG', 'SET', 'maxmemory', 1);
    await expect(charge(store, newKey(limit(1)))).rejects.toThrow('OOM');
    expect(store.status().healthy).toBe(false);
    await command(redis, 'CONFIG', 'SET', 'maxmemory', 0);
    await eventually(() => store.status().healthy, 10_000);
  });
});

describe.skipIf(!REDIS)('signing in', () => {
  const works = async (url) => expect((await charge(await connectRedis(url), newKey(limit(5)))).room).toBe(4);

  test('a password works, over a Unix socket too', async () => {
    const socket = `${tempFolder()}/redis.sock`;
    const { address } = await startRedis({ args: ['--requirepass', 'p@ss/w:rd?', '--unixsocket', socket] });
    await works(`redis://:p@ss/w:rd%3F@${address}/2`);
    await works(`redis+unix://:p%40ss%2Fw:rd%3F@${socket}`);
  });

  test('an ACL user needs only the documented rights', async () => {
    const redis = await startRedis();
    const rights =
      '~tw1:* &tw1:* +eval +evalsha +time +get +set +del +incrby +pexpire +publish +subscribe +info +select';
    await command(redis, 'ACL', 'SETUSER', 'limits', 'on', '>secret', ...rights.split(' '));
    await command(redis, 'ACL', 'SETUSER', 'default', 'off');
    const store = await connectRedis(`redis://limits:secret@${redis.address}/1`);
    const key = newKey(limit(5));
    expect((await store.lease(key, grantAsk({ want: 2 }))).tokens).toBe(2);
    await store.reset(key);
    expect(await heard(store, store)).toBeDefined();
  });

  test.skipIf(!OPENSSL)('TLS checks the server, and shows a client certificate', async () => {
    const authority = createAuthority('test');
    const [own, client] = [authority.issue('redis.test'), authority.issue('client')];
    const port = await freePort();
    await startRedis({
      args: [
        '--tls-port',
        port,
        '--tls-cert-file',
        own.cert,
        '--tls-key-file',
        own.key,
        '--tls-ca-cert-file',
        authority.cert,
      ],
    });
    const url = `rediss://127.0.0.1:${port}?ca=${authority.cert}&cert=${client.cert}&key=${client.key}`;
    await works(`${url}&servername=redis.test`);
    const problem = await new Promise((onHealth) => openRedis(url, { onHealth }));
    expect(problem).toContain('does not match');
  });
});

describe.skipIf(!REDIS)('a Cluster', () => {
  let nodes: { url: string }[];
  let url: string;
  beforeAll(async () => {
    ({ nodes, url } = await startCluster());
  });

  test("one domain's keys spread over every shard, even when all values hold the same braces", async () => {
    const store = await connectRedis(url, { clock, prefix: 'spread:' });
    const ids = Array.from({ length: 300 }, (_, index) => descriptorId('api', entries(`{same}${index}`)));
    await Promise.all(ids.map((id) => charge(store, { id, limits: [limit(5)] })));
    for (const node of nodes) expect((await command(node, 'KEYS', 'spread:*')).length).toBeGreaterThan(70);
  });

  test("one descriptor's limits share a slot, whatever its value holds", async () => {
    const store = await connectRedis(url, { clock });
    for (const value of BRACES) {
      const key = {
        id: descriptorId('api', entries(value)),
        limits: [limit(5), limit(9, { windowMs: YEAR })],
      };
      expect(await store.lease(key, grantAsk({ want: 2 }))).toMatchObject({ tokens: 2, room: 3 });
    }
  });

  test('no value breaks a key with an alias, and every key keeps the prefix', async () => {
    const store = await connectRedis(url, { clock, prefix: 'old:' });
    for (const key of BRACES.map(aliased)) {
      expect((await charge(store, key)).room).toBe(9);
      expect((await store.lease(key, grantAsk({ want: 2 }))).room).toBe(7);
    }
    const names = await keysOn(...nodes);
    expect(names).toContain(`old:api_user_{}a}_${START_MS / 1000}`);
    expect(names.filter((name) => name.includes('old:') && !name.startsWith('old:'))).toEqual([]);
  });

  test('each node gets one script, all at once, and only a rejection takes a second trip', async () => {
    const store = await connectRedis(url, { clock });
    const keys = Array.from({ length: 40 }, (_, index) =>
      newKey(limit(index ? 5 : 1, { chargeRejected: false })),
    );
    const call = () => store.charge(keys.map((key) => charging(key)));
    expect(await scriptsSent(call)).toEqual({ atOnce: 3, inAll: 3 });
    expect(await scriptsSent(call)).toEqual({ atOnce: 3, inAll: 6 });
    expect(await Promise.all(keys.slice(0, 3).map((key) => roomOf(store, key)))).toEqual([0, 4, 4]);
  });

  test('a subscriber whose node freezes moves to another, and is told that it missed news', async () => {
    await closeStores();
    const subscribers = async (node) => (await command(node, 'PUBSUB', 'NUMSUB', 'moving:tw1:events:0'))[1];
    const store = await connectRedis(url, { prefix: 'moving:' });
    await heard(store, store);
    const counts = await Promise.all(nodes.map(subscribers));
    const { child } = nodes[counts.indexOf(1)];
    child.kill('SIGSTOP');
    const event = await new Promise((resolve) =>
      store.subscribe((one) => one.kind === 'freed' || resolve(one)),
    );
    child.kill('SIGCONT');
    expect(event).toEqual({ kind: 'changed' });
    expect(await heard(store, store)).toBeDefined();
  });

  test('a plain URL to one of its nodes is never healthy, and says which scheme to use', async () => {
    const problems = [];
    const store = await openRedis(nodes[0].url, { onHealth: (problem) => problems.push(problem) });
    await eventually(() => problems.some((problem) => problem?.includes('redis+cluster://')));
    expect(store.status().healthy).toBe(false);
  });
});
