import { describe, expect, test } from 'vitest';
import { ALGORITHMS } from '../../../src/model/limit.js';
import { replay } from '../../../src/sim/replay.js';
import { burstyTraffic } from '../../support/bursty-traffic.js';
import { createFleet, passes, rule, times } from '../../support/fleet.js';

const KEY = { k: 'a' };

describe.each(ALGORITHMS)('on a %s', (algorithm) => {
  test.each([1, 2, 3])(
    '%i earlier takes in each of three processes keep no room from a fourth',
    async (each) => {
      const fleet = createFleet([rule(100, 'minute', { algorithm })]);
      const [busy, ...quiet] = times(4, () => fleet.limiter());
      for (let round = 0; round < each; round++)
        for (const limiter of quiet) await fleet.settle(limiter.take(KEY));
      const left = 100 - 3 * each;
      const decisions = await fleet.drive(40, 25 * left, () => busy.take(KEY));
      expect(passes(await fleet.settle(Promise.all(decisions)))).toBe(left);
    },
  );

  test('a quiet key is asked for exactly what it needs, in one call', async () => {
    const fleet = createFleet([rule(1000, 'minute', { algorithm })]);
    const limiter = fleet.limiter();
    await fleet.drive(1, 10_000, (index) => limiter.take(KEY, { cost: 1 + index }));
    await fleet.clock.advance(5000);
    expect(fleet.prefetches.map(({ call }) => call.descriptors[0].cost)).toEqual(
      times(10, (index) => 1 + index),
    );
  });

  test.each([
    ['check', 20, 10, 1000],
    ['take', 4, 10, 1000],
    ['check', 20, 30, 60_000],
    ['take', 4, 30, 60_000],
  ])(
    'on bursty traffic, %s in %i processes keeps each caller to %i in %i ms',
    async (method, processes, requests, windowMs) => {
      // A process hears no news until its first call.
      const warmUp = times(200, (index) => ({ timeMs: index, key: `warm-${index}`, cost: 1 }));
      const bursts = burstyTraffic({ seed: 3, requests: 3000 });
      const traffic = [
        ...warmUp,
        ...bursts.map((request) => ({ ...request, timeMs: request.timeMs + 1000 })),
      ];
      const measures = await replay(traffic, { limit: { algorithm, requests, windowMs }, method, processes });
      expect(measures.exact.requests).toBeLessThan(2900);
      expect(Math.abs(measures.percentOfExact - 100)).toBeLessThan(2);
      expect(measures.wronglyRefused).toBeLessThanOrEqual(10);
      expect(measures.worstKey).toBeLessThanOrEqual(measures.exactWorstKey + 3);
      expect(measures.callsPerThousand).toBeLessThanOrEqual(1000);
    },
  );
});

test('a pool that others need goes back as soon as its demand stops', async () => {
  const fleet = createFleet([rule(1000, 'minute')]);
  const limiter = fleet.limiter();
  const admitted = passes(await fleet.drive(1000, 500, () => limiter.check(KEY)));
  expect(await fleet.remaining(KEY)).toBeLessThan(1000 - admitted);
  await fleet.clock.advance(50);
  expect(await fleet.remaining(KEY)).toBe(1000 - admitted);
});

test.each(['take', 'acquire'])(
  'a limiter that only calls %s notices an upgrade within ten seconds',
  async (method) => {
    const fleet = createFleet([rule(3, 'day')], { plain: true });
    const limiter = fleet.limiter();
    const call = () => limiter[method](KEY).catch(() => {});
    await fleet.drive(1, 20_000, call);
    expect(limiter.stats().extension).toBe(false);
    fleet.plain = false;
    await fleet.drive(1, 10_000, () => method === 'take' && call());
    expect(limiter.stats().extension).toBe(true);
  },
);
