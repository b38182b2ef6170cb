import { describe, expect, test } from 'vitest';
import { LOOK_AHEAD_MS } from '../../../src/model/turn.js';
import { bucketRule, createFleet, rule, times, watch } from '../../support/fleet.js';

const KEY = { k: 'a' };

function fleetOn(rules, count = 3) {
  const fleet = createFleet(rules);
  const queue = (limiter, length, options = {}, key = KEY) =>
    times(length, () => watch(fleet.clock, limiter.acquire(key, options)));
  return Object.assign(fleet, { limiters: times(count, () => fleet.limiter()), queue });
}

const between = (outcomes, fromMs, toMs) =>
  outcomes.filter(({ value, atMs }) => value && atMs >= fromMs && atMs < toMs).length;

describe.each([
  ['turns', [bucketRule(10, 'second', 1)]],
  ['slots', [{ key: 'k', max_concurrent: 1 }]],
])('for %s', (_, rules) => {
  test('a higher priority goes first, and one level keeps its arrival order', async () => {
    const { limiters, clock } = fleetOn(rules, 1);
    const order = [];
    [0, -1, 5, 0, 5, 2, -1, 5].forEach((priority, index) => {
      void limiters[0].run(KEY, () => order.push(index) && clock.sleep(50), { priority });
    });
    await clock.advance(2000);
    expect(order).toEqual([2, 4, 7, 5, 0, 3, 1, 6]);
  });

  test("urgent calls pass other processes' backlogs, which go on afterwards", async () => {
    const { limiters, clock } = fleetOn(rules);
    const starts = [];
    const start = (limiter, priority) =>
      limiter.run(KEY, () => starts.push(priority) && clock.sleep(50), { priority });
    for (const limiter of limiters) times(30, () => start(limiter, 0));
    await clock.advance(1000);
    const before = starts.length;
    times(30, () => start(limiters[2], 1));
    await clock.advance(13_000);
    expect(starts).toHaveLength(120);
    expect(starts.lastIndexOf(1) - before).toBeLessThan(30 + 10);
  });
});

test.each([
  ['a bucket', bucketRule(100, 'second', 1), 100],
  ['a fast bucket', bucketRule(2000, 'second', 20), 2000],
  ['a fixed window', rule(100, 'second'), 100],
  ['a sliding window', rule(100, 'second', { algorithm: 'sliding_window' }), 100],
  ['a slow bucket', bucketRule(1, 'second', 1), 1],
])('on %s, two urgent backlogs share the whole rate within the look-ahead', async (_, limit, perSecond) => {
  const { limiters, queue, clock } = fleetOn([limit], 4);
  const low = limiters.slice(2).flatMap((limiter) => queue(limiter, 8 * perSecond, { priority: -1 }));
  await clock.advance(2000);
  const urgent = limiters.slice(0, 2).map((limiter) => queue(limiter, 3 * perSecond));
  await clock.advance(11_000);
  const fromMs = 2100 + LOOK_AHEAD_MS;
  expect(between(low, fromMs, 7100)).toBe(0);
  expect(between(urgent.flat(), fromMs, 7100)).toBeGreaterThanOrEqual(3.9 * perSecond);
  for (const outcomes of urgent) expect(between(outcomes, fromMs, 7100)).toBeGreaterThanOrEqual(perSecond);
  expect(between(low, 10_100, 12_100)).toBeGreaterThanOrEqual(1.9 * perSecond);
});

test("on a long window, an urgent call gets the next window's first token from those in line", async () => {
  const { limiters, queue, clock } = fleetOn([rule(2, 'minute')]);
  const low = limiters.flatMap((limiter) => queue(limiter, 3));
  await clock.advance(30_000);
  const urgent = queue(limiters[2], 2, { priority: 1 });
  await clock.advance(40_000);
  expect([between(urgent, 60_000, 61_000), between(low, 1000, 70_000)]).toEqual([2, 0]);
});

test('maxWaitMs bounds a wait that starves, and is not held against an urgent call behind a long queue', async () => {
  const { limiters, queue, clock } = fleetOn([bucketRule(10, 'second', 1)]);
  queue(limiters[0], 1000, { priority: 1 });
  await clock.advance(1000);
  const [starved] = queue(limiters[1], 1, { maxWaitMs: 3000 });
  const [urgent] = queue(limiters[0], 1, { priority: 2, maxWaitMs: 1000 });
  await clock.advance(3100);
  expect([starved.code, urgent.value?.allowed]).toEqual(['WAIT_TOO_LONG', true]);
});

test('an urgent process that dies, or waits for another key, holds nobody up', async () => {
  const { limiters, queue, clock } = fleetOn([
    bucketRule(50, 'second', 1),
    rule(1, 'day', {}, { key: 'own' }),
  ]);
  const low = queue(limiters[0], 500);
  queue(limiters[1], 1000, { priority: 1 });
  queue(limiters[2], 1000, { priority: 2 }, [KEY, { own: 'x' }]);
  await clock.advance(2000);
  limiters[1].link.cut = true;
  await clock.advance(3000);
  expect(between(low, 2000 + LOOK_AHEAD_MS, 5000)).toBeGreaterThanOrEqual(99);
});

test.each([1.5, Number.NaN, '1', 2 ** 31])('a priority of %s is refused', async (priority) => {
  await expect(fleetOn([]).limiters[0].acquire(KEY, { priority })).rejects.toThrow('priority must be');
});
