import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { aliasId } from '../../src/engine/counter-id.js';
import {
  charge,
  closeStores,
  connectRedis,
  handClock,
  limit,
  newKey,
  roomOf,
  START_MS,
  YEAR,
} from '../store/keys.js';
import { command, REDIS, startCluster } from '../support/redis.mjs';
import { findTool } from '../support/tools.mjs';

afterAll(closeStores);

const clock = handClock();
const BINARIES = [
  { name: 'Redis', binary: REDIS },
  { name: 'Valkey', binary: findTool('valkey-server') },
];

describe.each(BINARIES.filter(({ binary }) => binary))('while a hash slot of $name moves', ({ binary }) => {
  let nodes;
  let store;
  beforeAll(async () => {
    const cluster = await startCluster({ binary, shards: 2 });
    nodes = cluster.nodes;
    store = await connectRedis(cluster.url, { clock });
  });

  /** Starts to move the hash slot of a name, and leaves it so. */
  async function beginMove(name) {
    const hashSlot = await command(nodes[0], 'CLUSTER', 'KEYSLOT', name);
    const isFirsts = await command(nodes[0], 'EXISTS', name).then(
      () => true,
      () => false,
    );
    const [from, to] = isFirsts ? nodes : nodes.toReversed();
    await command(to, 'CLUSTER', 'SETSLOT', hashSlot, 'IMPORTING', from.id);
    await command(from, 'CLUSTER', 'SETSLOT', hashSlot, 'MIGRATING', to.id);
    return {
      async moveOneKey() {
        const [key] = await command(from, 'CLUSTER', 'GETKEYSINSLOT', hashSlot, 1);
        if (key) await command(from, 'MIGRATE', '127.0.0.1', to.port, key, 0, 20_000);
      },
      async end() {
        for (const node of [to, from]) await command(node, 'CLUSTER', 'SETSLOT', hashSlot, 'NODE', to.id);
      },
    };
  }

  const aliased = (alias) => ({
    key: { id: aliasId(alias), alias, limits: [limit(100)] },
    name: `${alias}${START_MS / 1000}`,
  });
  const own = (key) => ({ key, name: `{${key.id}}` });

  test.each([
    ["the reference's key", aliased('d_old_'), 1],
    ["a new key of the reference's", aliased('d_new_'), 0],
    ['a counter', own(newKey(limit(100))), 1],
    ['a list of limits', own(newKey(limit(100), limit(500, { windowMs: YEAR, chargeRejected: false }))), 1],
  ])('%s is counted exactly at every stage, as are its neighbours', async (_, { key, name }, before) => {
    const neighbours = Array.from({ length: 10 }, () => newKey(limit(100)));
    await charge(store, key, before);
    let left = 100 - before;
    async function traffic() {
      const readings = await Promise.all([key, key, key, ...neighbours].map((one) => charge(store, one)));
      const rooms = readings.slice(0, 3).map(({ room }) => room);
      expect(rooms.sort((a, b) => b - a)).toEqual([--left, --left, --left]);
    }
    const move = await beginMove(name);
    for (const step of [() => {}, move.moveOneKey, move.moveOneKey, move.end]) {
      await step();
      await traffic();
    }
    expect(await Promise.all(neighbours.map((one) => roomOf(store, one)))).toEqual(neighbours.map(() => 96));
    expect(store.status()).toMatchObject({ healthy: true, counts: { breaker_trips: 0 } });
  });

  test('a pause still holds', async () => {
    const { key, name } = aliased('d_paused_');
    await charge(store, key);
    await store.pause(key, 5000);
    await (await beginMove(name)).moveOneKey();
    expect(await charge(store, key)).toMatchObject({ over: true, resetMs: 5000 });
  });
});
