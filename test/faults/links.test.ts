import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { ALGORITHMS } from '../../src/model/limit.js';
import {
  charge,
  closeStores,
  connectRedis,
  handClock,
  limit,
  newKey,
  openRedis,
  roomOf,
  YEAR,
} from '../store/keys.js';
import { awayFromEdge, eventually } from '../support/processes.mjs';
import { command, REDIS, startCluster, startRedis } from '../support/redis.mjs';

afterAll(closeStores);

describe.skipIf(!REDIS)('a link to Redis', () => {
  test.each([
    ['one server', startRedis],
    ['a Cluster', () => startCluster({ shards: 1 })],
  ])('that is cut fails only the call in flight, on %s', async (_, launch) => {
    const server = await launch();
    const store = await connectRedis(server.url, { clock: handClock() });
    const key = newKey(limit(1_000_000));
    let [running, passed, failed] = [true, 0, 0];
    const caller = (async () => {
      while (running)
        await charge(store, key).then(
          () => passed++,
          () => failed++,
        );
    })();
    await command(server.nodes?.[0] ?? server, 'CLIENT', 'KILL', 'TYPE', 'normal');
    const atCut = passed;
    await eventually(() => passed > atCut + 20);
    running = false;
    await caller;
    expect(failed).toBeLessThanOrEqual(1);
    expect(1_000_000 - (await roomOf(store, key))).toBeLessThanOrEqual(passed + failed);
    expect(store.status().counts.breaker_trips).toBe(0);
  });

  test('that Redis closes for being idle fails no call, and is no outage', async () => {
    const redis = await startRedis();
    const problems = [];
    const store = await connectRedis(redis.url, { onHealth: (problem) => problem && problems.push(problem) });
    const linkIds = async () =>
      [...(await command(redis, 'CLIENT', 'LIST')).matchAll(/^id=(\d+) .* cmd=eval/gm)].map(([, id]) => id);
    expect(await linkIds()).not.toEqual([]);
    await command(redis, 'CONFIG', 'SET', 'timeout', 1);
    await eventually(async () => (await linkIds()).length === 0);
    await command(redis, 'CONFIG', 'SET', 'timeout', 0);
    expect((await charge(store, newKey(limit(5)))).room).toBe(4);
    expect(problems).toEqual([]);
  });

  test('that is accepted and never answered is logged, and dialled again', async () => {
    const redis = await startRedis();
    const problems = [];
    const relay = createServer((client) => {
      client.on('error', () => {}).unref();
      if (problems.length > 0)
        client.pipe(connect(redis.port, '127.0.0.1').on('error', () => {})).pipe(client);
    });
    onTestFinished(() => void relay.close());
    await once(relay.listen(0, '127.0.0.1'), 'listening');
    const url = `redis://127.0.0.1:${relay.address().port}`;
    const store = await openRedis(url, { onHealth: (problem) => problems.push(problem) });
    await eventually(() => store.status().healthy);
    expect(problems).toEqual([expect.stringContaining('no answer'), undefined]);
    expect((await charge(store, newKey(limit(5)))).room).toBe(4);
  });
});

describe.skipIf(!REDIS)("when Redis's clock steps back", () => {
  /** What one store writes at a later time is what Redis would have written before the step. */
  async function stores(stepMs) {
    const { url } = await startRedis();
    return {
      before: await connectRedis(url, { clock: handClock(Date.now() + stepMs) }),
      after: await connectRedis(url),
    };
  }

  test('limits go on renewing, without waiting for it to catch up', async () => {
    const { before, after } = await stores(3_600_000);
    const renews = ALGORITHMS.map(async (algorithm) => {
      const key = newKey(limit(5, { algorithm, windowMs: 200 }));
      await charge(before, key, 5);
      await eventually(async () => (await roomOf(after, key)) === 5);
      return (await charge(after, key)).over;
    });
    expect(await Promise.all(renews)).toEqual([false, false, false]);
  });

  test('the step itself frees nothing, and ends no pause', async () => {
    await awayFromEdge(YEAR);
    const { before, after } = await stores(2 * YEAR);
    for (const algorithm of ALGORITHMS) {
      const [spent, paused] = [1, 2].map(() => newKey(limit(5, { algorithm, windowMs: YEAR })));
      await charge(before, spent, 5);
      await before.pause(paused, 1000);
      expect([(await charge(after, spent)).over, (await charge(after, paused)).over]).toEqual([true, true]);
    }
  });
});
