import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { aliasId } from '../../src/engine/counter-id.js';
import {
  charge,
  closeStores,
  connectRedis,
  grantAsk,
  handClock,
  heard,
  keysOn,
  limit,
  MINUTE,
  newKey,
  roomOf,
  START_MS,
} from '../store/keys.js';
import { ENVOY } from '../support/envoy.mjs';
import { awayFromEdge, eventually } from '../support/processes.mjs';
import { command, REDIS, startCluster, startRedis } from '../support/redis.mjs';
import { startEnvoyProxy, startTwemproxy, TWEMPROXY } from '../support/redis-proxies.mjs';
import {
  crowd,
  dropInOn,
  EXACT,
  limitsOf,
  logOf,
  outcomesOf,
  ready,
  referenceKey,
  rule,
} from './drop-in-traffic.js';

afterAll(closeStores);
beforeAll(() => awayFromEdge(365 * 86_400_000, 100_000));

const overShards = (startProxy) => async () => {
  const nodes = [await startRedis(), await startRedis(), await startRedis()];
  return { nodes, front: await startProxy(nodes) };
};
const overCluster = (shards, startFront) => async () => {
  const { nodes } = await startCluster({ shards });
  return { nodes, front: await startFront(nodes) };
};
const SET_UPS = [
  { name: "Envoy's redis_proxy over three shards", present: ENVOY, launch: overShards(startEnvoyProxy) },
  { name: 'twemproxy over three shards', present: TWEMPROXY, launch: overShards(startTwemproxy) },
  {
    name: 'a proxy in front of a Cluster',
    present: ENVOY,
    launch: overCluster(3, (nodes) => startEnvoyProxy(nodes, { clustered: true })),
  },
  {
    name: 'a Cluster of one shard, named as one server',
    present: true,
    launch: overCluster(1, ([node]) => node),
  },
];

describe.each(SET_UPS.filter(({ present }) => REDIS && present))('on $name', ({ launch }) => {
  let nodes;
  let front;
  beforeAll(async () => {
    ({ nodes, front } = await launch());
  });

  test("--drop-in admits exactly each limit, and counts where the reference's INCRBY goes", async () => {
    const limits = limitsOf(rule('user'), rule('bucket', ', algorithm: token_bucket'));
    const server = await dropInOn(front, { limits });
    await ready(server);
    expect(await outcomesOf(server, crowd())).toEqual(EXACT);
    expect(await outcomesOf(server, crowd('bucket'))).toEqual(EXACT);
    const names = Array.from({ length: 20 }, (_, user) => referenceKey(`u${user}`));
    for (const name of names) expect(await command(front, 'INCRBY', name, 1)).toBe(16);
    expect((await keysOn(...nodes)).filter((name) => name.startsWith('d_'))).toEqual(names.sort());
    expect(logOf(server)).toContain('its pause, waiting line and unpaid credit end with the window');
    expect(logOf(server).includes('refuses SUBSCRIBE')).toBe(nodes.length > 1);
    await server.stop();
  });

  test('charges, leases and turns of two replicas draw on one budget', async () => {
    const clock = handClock();
    const [one, other] = [await connectRedis(front.url, { clock }), await connectRedis(front.url, { clock })];
    const keys = Array.from({ length: 12 }, () =>
      newKey(limit(10, { algorithm: 'sliding_window' }), limit(20)),
    );
    await Promise.all(keys.map((key) => charge(one, key, 1)));
    await Promise.all(keys.toReversed().map((key) => other.lease(key, grantAsk({ want: 2 }))));
    const lanes = keys.map((key) => ({ key, weight: 1 }));
    expect((await one.book(lanes, { client: 'b', costs: [3], withinMs: 0 })).turns).toHaveLength(1);
    expect(await Promise.all(keys.map((key) => roomOf(other, key)))).toEqual(keys.map(() => 4));
  });

  test("no turn is booked across a window's edge on a key that moves there", async () => {
    const clock = handClock(START_MS + MINUTE - 100);
    const store = await connectRedis(front.url, { clock });
    const key = { id: aliasId('d_edge_'), alias: 'd_edge_', limits: [limit(2)] };
    const book = () => store.book([{ key, weight: 1 }], { client: 'a', costs: [1], withinMs: MINUTE });
    await charge(store, key, 2);
    expect(await book()).toMatchObject({ turns: [], waitMs: 100 });
    clock.nowMs += 100;
    expect((await book()).turns).toHaveLength(1);
    expect(await roomOf(store, key)).toBe(1);
  });

  test("news reaches the replica's own clients, and cuts off no call", async () => {
    const store = await connectRedis(front.url);
    const [event, reading] = await Promise.all([heard(store, store), charge(store, newKey(limit(5)))]);
    expect([event.kind, reading.room]).toEqual(['freed', 4]);
  });
});

test.skipIf(!REDIS || !ENVOY)(
  'a proxy with one shard is not taken for Redis, for it may gain another',
  async () => {
    const redis = await startRedis();
    const [direct, proxied] = [
      await connectRedis(redis.url),
      await connectRedis((await startEnvoyProxy([redis])).url),
    ];
    const scriptsFor = async (store) => {
      await command(redis, 'CONFIG', 'RESETSTAT');
      await Promise.all([1, 2, 3].map(() => charge(store, newKey(limit(5)))));
      return Number(/cmdstat_evalsha:calls=(\d+)/.exec(await command(redis, 'INFO', 'commandstats'))[1]);
    };
    await eventually(async () => (await scriptsFor(direct)) === 1);
    expect(await scriptsFor(proxied)).toBe(3);
  },
);
