import { expect, test } from 'vitest';
import { bucketRule, createFleet, passes, rule, times } from '../../support/fleet.js';

const KEY = { k: 'a' };

async function classicOn(rules, options = {}) {
  const fleet = createFleet(rules);
  const limiter = fleet.limiter({ strategy: 'classic', ...options });
  await fleet.settle(limiter.take({ other: 'learns of the extension' }));
  fleet.prefetches.length = 0;
  const check = (count) => times(count, () => limiter.check(KEY));
  return {
    ...fleet,
    limiter,
    check,
    asked: () => fleet.prefetches.map(({ call }) => call.descriptors[0].cost),
  };
}

test('an empty pool borrows one prefetch, and the grant pays for it', async () => {
  const { check, clock, asked, remaining } = await classicOn([rule(1000, 'hour')]);
  expect(check(4).map(({ source }) => source)).toEqual(Array(4).fill('credit'));
  await clock.advance(10);
  expect(asked()).toEqual([10]);
  expect(check(1)[0].source).toBe('pool');
  expect(await remaining(KEY)).toBe(990);
});

test('it refills when the pool is under half of what it wants', async () => {
  const { check, clock, asked } = await classicOn([rule(1000, 'hour')]);
  check(1);
  await clock.advance(10);
  check(5);
  await clock.advance(10);
  expect(asked()).toEqual([10]);
  check(1);
  await clock.advance(10);
  expect(asked()).toEqual([10, 10]);
});

test('it wants the requests of the last predict window, once they exceed minPrefetch', async () => {
  const { drive, check, asked } = await classicOn([rule(1e6, 'hour')], {
    predictWindowMs: 500,
    minPrefetch: 4,
  });
  await drive(200, 3000, () => check(1));
  expect(asked()[0]).toBe(4);
  expect(asked().at(-1)).toBeGreaterThanOrEqual(95);
  expect(asked().at(-1)).toBeLessThanOrEqual(100);
});

test('after a short grant it borrows nothing, forgets what it owes, and waits before asking again', async () => {
  const { check, clock, asked, drive } = await classicOn([rule(3, 'hour')]);
  expect(passes(check(8))).toBe(8);
  await clock.advance(10);
  expect(passes((await drive(100, 480, () => check(1))).flat())).toBe(0);
  expect(asked()).toHaveLength(1);
  await drive(100, 100, () => check(1));
  expect(asked()).toHaveLength(2);
});

test('leases expire, and the first request after a quiet spell still passes', async () => {
  const { check, clock } = await classicOn([bucketRule(100, 'second')]);
  check(1);
  await clock.advance(5000);
  expect(check(1)[0]).toMatchObject({ allowed: true, source: 'credit' });
});

test('take never borrows', async () => {
  const { limiter, settle } = await classicOn([rule(5, 'hour')]);
  const take = async (cost) => (await settle(limiter.take(KEY, { cost }))).allowed;
  expect([await take(1), await take(5), await take(4), await take(1)]).toEqual([true, false, true, false]);
});

test('it asks for no more than it needs until the server has acknowledged the extension', async () => {
  const { limiter, clock, prefetches } = createFleet([rule(100, 'hour')]);
  limiter({ strategy: 'classic' }).check(KEY);
  await clock.advance(10);
  expect(prefetches[0].call.descriptors[0].cost).toBe(1);
});
