import { describe, expect, test } from 'vitest';
import { MAX_ANNOUNCED_A_SECOND } from '../../../src/engine/news/desk.js';
import { ALGORITHMS } from '../../../src/model/limit.js';
import { createFleet, passes, rule, rulesOf, times } from '../../support/fleet.js';
import { callOf, descriptor } from '../../support/rls-client.js';

const KEY = { k: 'ada' };

/** Processes that have each been in touch with the server, about another key. */
async function start(rules, { processes = 8, ...options } = {}) {
  const fleet = createFleet(rules, options);
  const limiters = times(processes, () => fleet.limiter());
  await fleet.settle(Promise.all(limiters.map((limiter, index) => limiter.take({ k: `warm-${index}` }))));
  await fleet.clock.advance(50);
  const direct = async (fields, extra) => {
    await fleet.engine.decide(callOf('test', descriptor(fields, extra)));
    await fleet.clock.advance(20);
  };
  const checkEach = (fields = KEY, given = undefined) =>
    passes(limiters.map((limiter) => limiter.check(fields, given)));
  return { fleet, limiters, direct, checkEach };
}

describe.each(ALGORITHMS)('on a %s', (algorithm) => {
  const hourly = (requests) => [rule(requests, 'hour', { algorithm })];

  test('a caller who goes from process to process gets the limit, and no more', async () => {
    const { fleet, limiters } = await start(hourly(5));
    const decisions = await fleet.drive(20, 2000, (index) => limiters[index % 8].check(KEY));
    expect(passes(decisions)).toBe(5);
    expect(decisions[6].retryAfterMs).toBeGreaterThan(60_000);
  });

  test("a key that Envoy's calls have spent is lent on by no process", async () => {
    const { direct, checkEach } = await start(hourly(5));
    await direct(KEY, { cost: 5 });
    expect([checkEach(), checkEach({ k: 'other' })]).toEqual([0, 8]);
  });

  test.each([
    ['a refund', ({ direct }) => direct(KEY, { cost: 3, refund: true })],
    ['a reset', ({ fleet }) => fleet.engine.reset(callOf('test', descriptor(KEY)))],
    ['a raised limit', ({ fleet }) => fleet.engine.setRules(rulesOf(hourly(50)))],
  ])('%s frees it at once, for processes that were refused and those that were not', async (_, free) => {
    const parts = await start(hourly(5));
    const { fleet, limiters, direct } = parts;
    await direct(KEY, { cost: 5 });
    expect(passes(await fleet.settle(Promise.all([limiters[0].take(KEY), limiters[1].take(KEY)])))).toBe(0);
    await free(parts);
    await fleet.clock.advance(20);
    expect(
      passes([limiters[0].check(KEY), limiters[2].check(KEY), await fleet.settle(limiters[1].take(KEY))]),
    ).toBe(3);
  });
});

test('news ends with the window', async () => {
  const { fleet, direct, checkEach } = await start([rule(20, 'second')]);
  await direct(KEY, { cost: 20 });
  expect(checkEach()).toBe(0);
  await fleet.clock.runTo(1010);
  expect(checkEach()).toBe(8);
});

test('a process that starts later is told what is spent already', async () => {
  const { fleet, direct } = await start([rule(5, 'hour')], { processes: 1 });
  await direct(KEY, { cost: 5 });
  const late = fleet.limiter();
  await fleet.settle(late.take({ k: 'other' }));
  await fleet.clock.advance(50);
  expect(late.check(KEY).allowed).toBe(false);
});

test('news of one limit in a call does not hold for another', async () => {
  const { direct, checkEach } = await start([rule(5, 'hour')]);
  await direct(KEY, { cost: 5, override: { requests: 5, unit: 'hour' } });
  const under = (requests) => checkEach(KEY, { limit: { requests, unit: 'hour' } });
  expect([under(5), under(500)]).toEqual([0, 8]);
});

test('a process that missed word of a refund finds the room by itself', async () => {
  const { fleet, limiters, direct } = await start([rule(5, 'hour')]);
  await direct(KEY, { cost: 5 });
  fleet.server = 'down';
  await direct(KEY, { cost: 5, refund: true });
  fleet.server = 'up';
  expect(limiters[0].check(KEY).allowed).toBe(false);
  await fleet.clock.advance(520);
  expect(limiters[0].check(KEY).allowed).toBe(true);
});

test('a pause that was heard of as a spent key ends for everyone when it is lifted', async () => {
  const { fleet, limiters, checkEach } = await start([rule(50, 'hour')]);
  await fleet.settle(limiters[0].pause(KEY, 600_000));
  expect((await fleet.settle(limiters[1].take(KEY))).allowed).toBe(false);
  await fleet.clock.advance(20);
  await fleet.settle(limiters[0].resume(KEY));
  await fleet.clock.advance(20);
  expect(checkEach()).toBe(8);
});

describe('a process that has yet to meet a rule is not told to refuse', () => {
  const OTHER = { j: 'ada' };
  const other = (rest) => rule(5, 'hour', {}, { key: 'j', ...rest });

  test.each([
    ['in shadow mode', [other({ shadow_mode: true })], {}],
    ['of a server in shadow mode', [other()], { shadowMode: true }],
  ])('%s', async (_, rules, options) => {
    const { direct, checkEach } = await start([rule(5, 'hour'), ...rules], { options });
    await direct(OTHER, { cost: 5 });
    expect(checkEach(OTHER)).toBe(8);
  });

  test('that is a quota, while another quota has room', async () => {
    const quota = { quota_mode: true };
    const { direct, checkEach } = await start([rule(50, 'hour', {}, quota), other(quota)]);
    await direct(OTHER, { cost: 5 });
    expect(checkEach([OTHER, KEY])).toBe(8);
  });
});

test("news of one tenant's shared counter does not hold for another tenant", async () => {
  const files = rule(20, 'hour', {}, { key: 'file', value: 'files/*', share_threshold: true });
  const { fleet, limiters, direct, checkEach } = await start([
    rule(5, 'hour'),
    { key: 'tenant', descriptors: [files] },
  ]);
  const fileOf = (tenant, name) => ({ tenant, file: `files/${name}` });
  await fleet.settle(Promise.all(limiters.map((limiter) => limiter.take(fileOf('ada', 'a')))));
  await direct(fileOf('ada', 'b'), { cost: 12 });
  expect([checkEach(fileOf('ada', 'c')), checkEach(fileOf('bob', 'c'))]).toEqual([0, 8]);
});

describe.each(['fixed_window', 'sliding_window'])('on a %s, a light process stops borrowing', (algorithm) => {
  const limit = (requests_per_unit, unit) => ({ requests_per_unit, unit, algorithm });
  test.each([
    [
      'while another has paused the key',
      rule(1000, 'second', { algorithm }),
      ({ limiters }) => limiters[0].pause(KEY, 50_000),
    ],
    [
      'once a longer limit in a list is spent',
      { key: 'k', rate_limit: [limit(1000, 'second'), limit(6000, 'minute')] },
      async ({ fleet, direct }) => {
        for (let second = 0; second < 6; second++) {
          await direct(KEY, { cost: 1000 });
          await fleet.clock.advance(2000);
        }
      },
    ],
  ])('%s', async (_, limited, stop) => {
    const parts = await start([limited], { processes: 3 });
    const { fleet, limiters } = parts;
    const lightly = (ms) => fleet.drive(20, ms, (index) => limiters[1 + (index % 2)].check(KEY));
    await fleet.settle(stop(parts));
    await lightly(4000);
    expect(passes(await lightly(10_000))).toBe(0);
  });
});

test('a flood of denied keys is told in a few batches, up to a bound, and each key once', async () => {
  const { clock, engine } = createFleet([rule(0, 'hour')]);
  const heard = [];
  engine.listen('test', (news) => heard.push(news));
  const flood = async () => {
    for (let index = 0; index < 3000; index++)
      await engine.decide(callOf('test', descriptor({ k: `${index}` })));
    await clock.advance(1000);
    return heard.splice(0);
  };
  const batches = await flood();
  expect(batches.length).toBeLessThan(5);
  expect(batches.flatMap(({ spent }) => spent)).toHaveLength(MAX_ANNOUNCED_A_SECOND);
  expect((await flood()).flatMap(({ spent }) => spent)).toHaveLength(3000 - MAX_ANNOUNCED_A_SECOND);
  expect(await flood()).toEqual([]);
});

test('nothing is published in a domain that no process listens to', async () => {
  const { clock, engine } = createFleet([rule(0, 'hour')]);
  const events = [];
  engine.context.store.subscribe((event) => events.push(event));
  expect((await engine.decide(callOf('test', descriptor(KEY)))).over).toBe(true);
  await clock.advance(100);
  expect(events).toEqual([]);
});
