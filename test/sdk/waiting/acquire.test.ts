import { describe, expect, test } from 'vitest';
import { ALGORITHMS } from '../../../src/model/limit.js';
import { LOOK_AHEAD_MS } from '../../../src/model/turn.js';
import { bucketRule, busiest, createFleet, rule, rulesOf, times, watch } from '../../support/fleet.js';

const KEY = { k: 'a' };

function fleetOn(rules, count = 1, options = {}) {
  const fleet = createFleet(rules);
  const limiters = times(count, () => fleet.limiter(options));
  const wait = (limiter, given = undefined, key = KEY) => watch(fleet.clock, limiter.acquire(key, given));
  return Object.assign(fleet, {
    limiters,
    first: limiters[0],
    wait,
    queue: (limiter, length) => times(length, () => wait(limiter)),
  });
}

const servedAt = (outcomes) => outcomes.filter(({ value }) => value).map(({ atMs }) => atMs);
const between = (outcomes, fromMs, toMs) =>
  servedAt(outcomes).filter((atMs) => atMs >= fromMs && atMs < toMs).length;

describe.each(ALGORITHMS)('on %s', (algorithm) => {
  const limit = rule(40, 'second', { algorithm, burst: algorithm === 'token_bucket' ? 1 : undefined });

  test('four processes drain their queues in order, at the rate, in even shares, with few calls', async () => {
    const { limiters, queue, clock } = fleetOn([limit], 4);
    const queues = limiters.map((limiter) => queue(limiter, 200));
    await clock.advance(22_000);
    for (const outcomes of queues) {
      expect(servedAt(outcomes)).toHaveLength(200);
      expect(servedAt(outcomes)).toEqual(servedAt(outcomes).toSorted((a, b) => a - b));
      expect(Math.abs(between(outcomes, 2000, 18_000) - 160)).toBeLessThan(30);
    }
    for (let second = 0; second < 22; second++)
      expect(between(queues.flat(), second * 1000, second * 1000 + 1000)).toBeLessThanOrEqual(40);
    expect(limiters[0].stats().calls).toBeLessThan(120);
  });

  test('a pause stops every process, turns already booked included, and it resumes paced', async () => {
    const { limiters, first, queue, clock, remaining } = fleetOn([limit], 3);
    const outcomes = limiters.flatMap((limiter) => queue(limiter, 200));
    await clock.advance(1900);
    void first.pause(KEY, 2000);
    await clock.advance(1000);
    expect(await remaining(KEY)).toBe(0);
    await clock.advance(3000);
    expect(between(outcomes, 1911, 3900)).toBe(0);
    expect(between(outcomes, 3900, 4900)).toBeGreaterThan(30);
    expect(
      busiest(
        servedAt(outcomes).filter((atMs) => atMs >= 3900 && atMs < 4900),
        100,
      ),
    ).toBeLessThanOrEqual(6);
  });
});

describe('order', () => {
  test('one call gets its turn within the look-ahead while another process has 10,000 queued', async () => {
    const { limiters, queue, wait, clock } = fleetOn([bucketRule(100, 'second', 1)], 2);
    queue(limiters[0], 10_000);
    await clock.advance(3000);
    const lone = wait(limiters[1]);
    await clock.advance(LOOK_AHEAD_MS);
    expect(lone.value).toMatchObject({ allowed: true, source: 'server' });
  });

  test('on a slow limit processes take turns, and nobody polls', async () => {
    const { limiters, queue, clock } = fleetOn([bucketRule(6, 'minute', 1)], 3);
    const queues = limiters.map((limiter) => queue(limiter, 10));
    await clock.advance(95_000);
    expect(queues.map((outcomes) => servedAt(outcomes).length).sort()).toEqual([3, 3, 4]);
    expect(busiest(servedAt(queues.flat()), 9990)).toBe(1);
    expect(limiters[0].stats().calls).toBeLessThan(12);
  });

  test('cheap calls starve a costly one neither in its own process nor from another', async () => {
    const { limiters, queue, wait, clock } = fleetOn([bucketRule(10, 'second', 50)], 2);
    queue(limiters[0], 1000);
    await clock.advance(1000);
    const costly = wait(limiters[1], { cost: 50 });
    const cheap = wait(limiters[1]);
    await clock.advance(7000);
    expect(costly.atMs).toBeLessThan(1000 + 5000 + LOOK_AHEAD_MS);
    expect(cheap.atMs).toBeGreaterThan(costly.atMs);
  });

  test('several descriptors wait for the slowest, and are charged together', async () => {
    const { first, wait, clock, remaining } = fleetOn([
      bucketRule(5, 'second', 1),
      rule(100, 'day', {}, { key: 'daily' }),
    ]);
    const outcomes = times(10, () => wait(first, undefined, [KEY, { daily: 'x' }]));
    await clock.advance(3000);
    expect(busiest(servedAt(outcomes), 195)).toBe(1);
    expect(await remaining({ daily: 'x' })).toBe(90);
  });

  test('no limit, or a shadow one, makes nobody wait', async () => {
    const { first, wait, clock } = fleetOn([rule(1, 'day', {}, { shadow_mode: true })]);
    const outcomes = times(600, (index) => wait(first, undefined, index % 2 ? KEY : { free: 'x' }));
    await clock.advance(50);
    expect(servedAt(outcomes)).toHaveLength(600);
  });
});

describe('every wait settles', () => {
  test('an abort leaves at once, and its turn goes to the next waiter', async () => {
    const { first, wait, clock } = fleetOn([bucketRule(2, 'second', 1)]);
    const controller = new AbortController();
    const [, aborted, next] = [wait(first), wait(first, { signal: controller.signal }), wait(first)];
    await clock.advance(100);
    controller.abort();
    await clock.advance(1000);
    expect(aborted).toMatchObject({ code: 'ABORTED', atMs: 100 });
    expect(next.atMs).toBeCloseTo(510, -1);
    await expect(first.acquire(KEY, { signal: AbortSignal.abort('why') })).rejects.toMatchObject({
      code: 'ABORTED',
      cause: 'why',
    });
  });

  test('a cost that can never fit fails at once, and holds up nobody', async () => {
    const { first, wait, clock } = fleetOn([bucketRule(10, 'second', 3)]);
    const outcomes = [wait(first, { cost: 4 }), wait(first, { cost: 3 }), wait(first, { cost: 9 })];
    await clock.advance(25);
    expect(outcomes.map(({ code, value }) => code ?? value.allowed)).toEqual([
      'COST_TOO_HIGH',
      true,
      'COST_TOO_HIGH',
    ]);
  });

  test('a wait known to be too long fails at once, and one that fits is kept', async () => {
    const { first, wait, clock } = fleetOn([bucketRule(1, 'second', 1)]);
    const outcomes = times(6, () => wait(first, { maxWaitMs: 2500 }));
    await clock.advance(15);
    expect(outcomes.map(({ code }) => code)).toEqual([
      ...Array(3).fill(undefined),
      ...Array(3).fill('WAIT_TOO_LONG'),
    ]);
    await clock.advance(2500);
    expect(servedAt(outcomes)).toHaveLength(3);
  });

  test('maxWaitMs: 0 takes a token that is free now, and books nothing otherwise', async () => {
    const { first, wait, clock, remaining } = fleetOn([bucketRule(2, 'second', 1)]);
    const outcomes = times(3, () => wait(first, { maxWaitMs: 0 }));
    await clock.advance(510);
    expect(outcomes.map(({ code }) => code)).toEqual([undefined, 'WAIT_TOO_LONG', 'WAIT_TOO_LONG']);
    expect(await remaining(KEY)).toBe(1);
  });

  test('a full queue fails at once, and close rejects the rest and gives up their place', async () => {
    const fleet = fleetOn([bucketRule(1, 'minute', 1)], 2, { maxWaiters: 3 });
    const outcomes = fleet.queue(fleet.first, 4);
    await fleet.clock.advance(100);
    await fleet.settle(fleet.first.close());
    expect(outcomes.map(({ code }) => code)).toEqual([undefined, 'CLOSED', 'CLOSED', 'QUEUE_FULL']);
    expect(fleet.first.stats()).toMatchObject({ overflows: 1, waiters: 0 });
    const other = fleet.wait(fleet.limiters[1]);
    await fleet.clock.advance(60_000);
    expect(other.value?.allowed).toBe(true);
  });

  test('a waiter notices a raised limit', async () => {
    const { first, queue, clock, engine } = fleetOn([rule(1, 'day')]);
    const outcomes = queue(first, 3);
    await clock.advance(5000);
    engine.setRules(rulesOf([rule(3, 'day')]));
    await clock.advance(50);
    expect(servedAt(outcomes)).toHaveLength(3);
  });
});

describe('faults', () => {
  test.each([
    ['local', 190, 200],
    ['deny', 0, 0],
  ])(
    'in an outage, %s admits %i to %i where the limit is 200, and waits go on afterwards',
    async (onUnavailable, least, most) => {
      const fleet = fleetOn([bucketRule(40, 'second', 1)], 2, { onUnavailable });
      const outcomes = fleet.limiters.flatMap((limiter) => fleet.queue(limiter, 250));
      await fleet.clock.advance(2000);
      fleet.server = 'down';
      await fleet.clock.advance(6000);
      expect(between(outcomes, 3000, 8000)).toBeGreaterThanOrEqual(least);
      expect(between(outcomes, 3000, 8000)).toBeLessThanOrEqual(most);
      fleet.server = 'up';
      await fleet.clock.advance(12_000);
      expect(servedAt(outcomes)).toHaveLength(500);
      expect(outcomes.at(-1).value.source).toBe('server');
    },
  );

  test('with no share to fall back on, a wait fails after thirty seconds of outage', async () => {
    const fleet = fleetOn([bucketRule(40, 'second')]);
    fleet.server = 'silent';
    const outcome = fleet.wait(fleet.first);
    await fleet.clock.advance(35_000);
    expect(outcome.code).toBe('UNAVAILABLE');
    expect(outcome.atMs).toBeGreaterThan(30_000);
  });

  test('a pause that the server cannot be told of still holds this process', async () => {
    const fleet = fleetOn([bucketRule(40, 'second', 1)]);
    const outcomes = fleet.queue(fleet.first, 200);
    await fleet.clock.advance(1000);
    fleet.server = 'down';
    const paused = watch(fleet.clock, fleet.first.pause(KEY, 2000));
    await fleet.clock.advance(3000);
    expect([paused.code, between(outcomes, 1001, 3000)]).toEqual(['UNAVAILABLE', 0]);
    expect(between(outcomes, 3000, 4000)).toBeGreaterThan(30);
  });

  test('a stalled event loop releases no bunch afterwards', async () => {
    const { first, queue, clock } = fleetOn([bucketRule(50, 'second', 1)]);
    const outcomes = queue(first, 200);
    for (const stallMs of [100, 330, 2000]) {
      await clock.advance(700);
      clock.skipTo(clock.monotonicMs() + stallMs);
    }
    await clock.advance(4000);
    expect(servedAt(outcomes)).toHaveLength(200);
    expect(busiest(servedAt(outcomes), 100)).toBeLessThanOrEqual(6);
  });

  test('a crashed process wastes no more than the look-ahead', async () => {
    const { limiters, queue, clock } = fleetOn([bucketRule(50, 'second', 1)], 2);
    queue(limiters[0], 1000);
    const survivor = queue(limiters[1], 1000);
    await clock.advance(2000);
    limiters[0].link.cut = true;
    await clock.advance(3000);
    expect(between(survivor, 2000 + LOOK_AHEAD_MS, 5000)).toBeGreaterThanOrEqual(99);
  });
});

describe('a bucket defined in code', () => {
  const spec = { maxTokens: 3, refillPeriodMs: 200 };

  test('is shared by id, starts full, and gains a token each period', async () => {
    const { limiters, clock } = fleetOn([], 2);
    const outcomes = times(8, (index) => watch(clock, limiters[index % 2].bucket('mail', spec).acquire()));
    const apart = watch(
      clock,
      limiters[0].bucket('sms', spec).run(() => 'sent'),
    );
    await clock.advance(2000);
    expect(
      servedAt(outcomes)
        .toSorted((a, b) => a - b)
        .map(Math.round),
    ).toEqual([10, 10, 10, 210, 410, 610, 810, 1010]);
    expect(apart).toMatchObject({ value: 'sent', atMs: 10 });
  });

  test('has one budget for take, check and pause', async () => {
    const { first, settle, clock } = fleetOn([]);
    const bucket = first.bucket('mail', spec);
    expect(await settle(bucket.take({ cost: 3 }))).toMatchObject({ allowed: true, limit: 3 });
    expect(bucket.check().allowed).toBe(false);
    await settle(bucket.pause(5000));
    await clock.advance(4000);
    expect([bucket.check().allowed, (await settle(bucket.take())).allowed]).toEqual([false, false]);
    await clock.advance(1100);
    expect((await settle(bucket.take())).allowed).toBe(true);
  });
});

describe('a turn whose waiter gave up', () => {
  const giveUpAfter = (fleet, patienceMs) => {
    const controller = new AbortController();
    fleet.clock.after(patienceMs, () => controller.abort());
    return fleet.wait(fleet.first, { signal: controller.signal });
  };

  test('goes to a caller that comes later, so that impatient callers do not starve', async () => {
    const fleet = fleetOn([bucketRule(2, 'second', 1)]);
    const outcomes = await fleet.drive(5, 10_000, () => giveUpAfter(fleet, 199));
    expect(servedAt(outcomes).length).toBeGreaterThanOrEqual(19);
    expect(busiest(servedAt(outcomes), 490)).toBe(1);
  });

  test('is still voided by a pause', async () => {
    const fleet = fleetOn([bucketRule(1, 'second', 1)], 2);
    fleet.wait(fleet.first);
    giveUpAfter(fleet, 50);
    await fleet.clock.advance(700);
    await fleet.settle(fleet.limiters[1].pause(KEY, 3000));
    const late = fleet.wait(fleet.first);
    await fleet.clock.advance(4000);
    expect(late.atMs).toBeGreaterThan(3700);
  });
});

describe('a daily cap beside a limit a second', () => {
  const capped = (daily) => ({
    key: 'k',
    rate_limit: [bucketRule(50, 'second', 1).rate_limit, rule(daily, 'day').rate_limit],
  });

  test('slows nobody on a slow link, and still lets a hopeless wait fail at once', async () => {
    const fleet = createFleet([capped(100_000)], { roundTripMs: 100 });
    const limiter = fleet.limiter();
    const outcomes = times(1000, () => watch(fleet.clock, limiter.acquire(KEY)));
    await fleet.clock.advance(5000);
    expect(between(outcomes, 1000, 5000)).toBeGreaterThanOrEqual(198);
    expect(outcomes[0].value.limit).toBe(50);
    await expect(limiter.acquire(KEY, { maxWaitMs: 2000 })).rejects.toMatchObject({ code: 'WAIT_TOO_LONG' });
  });

  test('slows an outage only once what it had left is spent', async () => {
    const fleet = fleetOn([capped(1000)]);
    const outcomes = fleet.queue(fleet.first, 2000);
    await fleet.clock.advance(1000);
    fleet.server = 'down';
    await fleet.clock.advance(40_000);
    expect(between(outcomes, 2000, 12_000)).toBeGreaterThanOrEqual(495);
    expect(servedAt(outcomes).length).toBeLessThanOrEqual(1002);
  });
});

test('check honours a pause of its own process on a key that it has not seen', async () => {
  const { first, settle } = fleetOn([]);
  const bucket = first.bucket('mail', { maxTokens: 100, refillPeriodMs: 10 });
  await settle(bucket.pause(5000));
  expect(bucket.check()).toMatchObject({ allowed: false, retryAfterMs: 4990 });
});

test.each([
  ['one process', 1, []],
  ['four processes', 4, []],
  ['a limit with a daily cap', 1, [rule(10_000, 'day').rate_limit]],
])('an outage that follows a cost too high keeps %s to the rate', async (_, processes, caps) => {
  const fleet = fleetOn(
    [{ key: 'k', rate_limit: [bucketRule(10, 'second', 1).rate_limit, ...caps] }],
    processes,
  );
  const tooHigh = [];
  for (let round = 0; round < 2; round++) {
    tooHigh.push(...fleet.limiters.map((limiter) => fleet.wait(limiter, { cost: 5 })));
    await fleet.clock.advance(50);
  }
  fleet.server = 'down';
  const outcomes = fleet.limiters.flatMap((limiter) => fleet.queue(limiter, 100));
  await fleet.clock.advance(2000);
  expect(tooHigh.map(({ code }) => code)).toEqual(tooHigh.map(() => 'COST_TOO_HIGH'));
  expect(servedAt(outcomes).length).toBeGreaterThanOrEqual(19);
  expect(servedAt(outcomes).length).toBeLessThanOrEqual(20 + processes);
});

test('a cost too high does not make the wait behind it look longer', async () => {
  const fleet = fleetOn([bucketRule(1, 'minute', 1)]);
  fleet.wait(fleet.first);
  await fleet.clock.runTo(59_000);
  const tooHigh = fleet.wait(fleet.first, { cost: 5 });
  const next = fleet.wait(fleet.first, { maxWaitMs: 30_000 });
  await fleet.clock.advance(2000);
  expect([tooHigh.code, next.value?.allowed]).toEqual(['COST_TOO_HIGH', true]);
});
