import { describe, expect, test } from 'vitest';
import { bucketRule, createFleet, passes, rule, times, watch } from '../../support/fleet.js';

const KEY = { k: 'a' };

describe.each(['down', 'silent'])('while the server is %s', (state) => {
  test.each([
    ['local', 470, 530],
    ['allow', 2000, 2000],
    ['deny', 0, 0],
  ])(
    'onUnavailable: %s admits %i to %i of 2,000, where the limit would admit 500',
    async (onUnavailable, least, most) => {
      const fleet = createFleet([bucketRule(100, 'second')]);
      const limiters = times(2, () => fleet.limiter({ onUnavailable }));
      const run = (durationMs) => fleet.drive(400, durationMs, (index) => limiters[index % 2].check(KEY));
      await run(3000);
      fleet.server = state;
      await run(3000);
      const decisions = await run(5000);
      expect(new Set(decisions.map(({ source }) => source))).toEqual(new Set(['fallback']));
      expect(passes(decisions)).toBeGreaterThanOrEqual(least);
      expect(passes(decisions)).toBeLessThanOrEqual(most);
    },
  );

  test('every take settles within the timeout, however many keys are waiting', async () => {
    const fleet = createFleet([rule(5, 'day')]);
    const limiter = fleet.limiter();
    fleet.server = state;
    const outcomes = times(500, (k) => watch(fleet.clock, limiter.take({ k })));
    await fleet.clock.advance(1001);
    expect(new Set(outcomes.map(({ value }) => value?.source))).toEqual(new Set(['fallback']));
    await fleet.settle(limiter.close(), 2000);
  });

  test('events and stats tell of it, and of the recovery', async () => {
    const fleet = createFleet([bucketRule(1000, 'second')]);
    const events = [];
    const limiter = fleet.limiter();
    limiter.on('unavailable', (error) => events.push(error.code)).on('available', () => events.push('back'));
    fleet.server = state;
    await fleet.drive(50, 3000, () => limiter.check(KEY));
    expect(limiter.stats()).toMatchObject({ available: false, extension: undefined });
    expect(limiter.stats().failedCalls).toBeLessThan(15);
    fleet.server = 'up';
    expect((await fleet.drive(50, 3000, () => limiter.check(KEY))).at(-1).source).toBe('pool');
    expect(events).toEqual(['UNAVAILABLE', 'back']);
  });
});

test('a key that was out of tokens stays refused through an outage', async () => {
  const fleet = createFleet([rule(3, 'day')]);
  const limiter = fleet.limiter();
  await fleet.drive(10, 1000, () => limiter.check(KEY));
  fleet.server = 'down';
  expect(passes(await fleet.drive(10, 60_000, () => limiter.check(KEY)))).toBe(0);
});

test('the first take after a quiet outage tries the server again', async () => {
  const fleet = createFleet([rule(3, 'day')]);
  const limiter = fleet.limiter();
  fleet.server = 'down';
  await fleet.settle(limiter.take(KEY));
  fleet.server = 'up';
  await fleet.clock.advance(5000);
  expect((await fleet.settle(limiter.take(KEY))).source).toBe('server');
});

describe.each(['adaptive', 'classic'])('against a server without the extension, %s', (strategy) => {
  test('take is exact, and the limiter says what it found', async () => {
    const fleet = createFleet([rule(50, 'hour')], { plain: true });
    const limiters = times(3, () => fleet.limiter({ strategy }));
    let noticed = 0;
    limiters[0].on('noExtension', () => noticed++);
    expect(
      passes(await fleet.settle(Promise.all(times(120, (index) => limiters[index % 3].take(KEY))))),
    ).toBe(50);
    expect([noticed, limiters[0].stats().extension]).toEqual([1, false]);
  });

  test('check uses nearly all of the limit, with few calls', async () => {
    const fleet = createFleet([rule(2000, 'hour')], { plain: true });
    const limiters = times(3, () => fleet.limiter({ strategy }));
    const admitted = passes(await fleet.drive(600, 6000, (index) => limiters[index % 3].check(KEY)));
    expect(admitted).toBeGreaterThanOrEqual(1950);
    expect(admitted).toBeLessThanOrEqual(strategy === 'classic' ? 2300 : 2006);
    expect(fleet.prefetches.length).toBeLessThan(300);
  });

  test('acquire waits for the next window, and a bucket says that it cannot work', async () => {
    const fleet = createFleet([rule(5, 'second')], { plain: true });
    const limiter = fleet.limiter({ strategy });
    const outcomes = times(12, () => watch(fleet.clock, limiter.acquire(KEY)));
    await fleet.clock.advance(3000);
    expect(
      times(3, (second) => outcomes.filter(({ atMs }) => Math.floor(atMs / 1000) === second).length),
    ).toEqual([5, 5, 2]);
    await expect(limiter.bucket('b', { maxTokens: 1, refillPeriodMs: 1 }).take()).rejects.toMatchObject({
      code: 'UNSUPPORTED',
    });
  });
});

test('a cost above one process’s part of the burst still passes, at its part of the rate', async () => {
  const fleet = createFleet([bucketRule(100, 'second')]);
  const limiters = times(3, () => fleet.limiter());
  const take = (index) => limiters[index % 3].take({ k: 'a' }, { cost: 40 });
  await fleet.drive(30, 3000, take);
  fleet.server = 'down';
  const outage = await fleet.drive(30, 12_000, take);
  await fleet.clock.advance(100);
  const admitted = passes(await Promise.all(outage));
  expect(admitted).toBeGreaterThanOrEqual(24);
  expect(admitted).toBeLessThanOrEqual(33);
});

test('a daily cap slows an outage only once what it had left is spent', async () => {
  const rate_limit = [bucketRule(50, 'second').rate_limit, rule(1000, 'day').rate_limit];
  const fleet = createFleet([{ key: 'k', rate_limit }]);
  const limiter = fleet.limiter();
  const check = () => limiter.check({ k: 'a' });
  const before = passes(await fleet.drive(100, 2000, check));
  fleet.server = 'down';
  const early = passes(await fleet.drive(100, 10_000, check));
  expect(early).toBeGreaterThan(480);
  expect(before + early + passes(await fleet.drive(100, 30_000, check))).toBeLessThan(1020);
});
