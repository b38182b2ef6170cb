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
  await fleet.clock.advance(20);
  expect(limiters[0].check(KEY).allowed).toBe(true);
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
