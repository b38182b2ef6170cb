import { describe, expect, test } from 'vitest';
import { ALGORITHMS } from '../../src/model/limit.js';
import { bucketRule, createFleet, rule } from '../support/fleet.js';
import { callOf, descriptor } from '../support/rls-client.js';

function serverWith(rules) {
  const fleet = createFleet(rules);
  const ask = async (cost, client = undefined, report = undefined) => {
    const call = callOf('test', descriptor({ k: 'a' }, { cost }));
    const { verdict, terms } = await fleet.engine.prefetch({
      call,
      client,
      lifeMs: client && 2000,
      reports: [report],
    });
    return { ...verdict.statuses[0], tokens: verdict.statuses[0].quota?.tokens ?? 0, terms: terms[0] };
  };
  return { ...fleet, ask, left: () => fleet.remaining({ k: 'a' }) };
}

describe.each(ALGORITHMS)('a partial grant on %s', (algorithm) => {
  test('is the smaller of what was asked and what is left, and only it is charged', async () => {
    const { ask, left } = serverWith([rule(10, 'hour', { algorithm })]);
    expect(await ask(7)).toMatchObject({ tokens: 7, over: false, remaining: 3 });
    expect(await ask(7)).toMatchObject({ tokens: 3, over: false, remaining: 0 });
    expect(await ask(7)).toMatchObject({ quota: undefined, over: true });
    expect(await ask(0)).toMatchObject({ over: false });
    expect(await left()).toBe(0);
  });

  test('goes back once only, and never by more than was granted', async () => {
    const { ask, left } = serverWith([rule(100, 'hour', { algorithm })]);
    await ask(50);
    await ask(10, 'c', { sequence: 1 });
    await ask(0, 'c', { sequence: 2, returned: 4, holding: 6 });
    await ask(0, 'c', { sequence: 2, returned: 4, holding: 6 });
    expect(await left()).toBe(44);
    await ask(0, 'c', { sequence: 3, returned: 30 });
    await ask(0, 'stranger', { sequence: 1, returned: 30 });
    expect(await left()).toBe(50);
  });

  test('charges credit once, even past the limit', async () => {
    const { ask } = serverWith([rule(10, 'hour', { algorithm })]);
    await ask(6, 'c', { sequence: 1, spent: 6 });
    expect(await ask(6, 'c', { sequence: 1, spent: 6 })).toMatchObject({ remaining: 4 });
    expect(await ask(9, 'c', { sequence: 2, spent: 7 })).toMatchObject({ tokens: 0, over: true });
    expect(await ask(0)).toMatchObject({ over: true });
  });
});

test('tokens go back only to the window that they came from', async () => {
  const rate_limit = [
    { unit: 'second', requests_per_unit: 10 },
    { unit: 'day', requests_per_unit: 25 },
  ];
  const { ask, clock, left } = serverWith([{ key: 'k', rate_limit }]);
  await ask(10, 'c', { sequence: 1 });
  await clock.advance(1000);
  await ask(10);
  await ask(0, 'c', { sequence: 2, returned: 10 });
  expect(await left()).toBe(0);
  await clock.advance(1000);
  // The day has its ten back: fifteen are left of it, so the second's limit is the one that binds.
  expect(await left()).toBe(10);
});

test('a bucket does not take back tokens that it has refilled since', async () => {
  const { ask, clock, left } = serverWith([bucketRule(100, 'second')]);
  await ask(100, 'c', { sequence: 1 });
  await clock.advance(900);
  await ask(80, 'other', { sequence: 1 });
  await ask(0, 'c', { sequence: 2, returned: 100 });
  expect(await left()).toBe(20);
});

test('credit spent past a fixed window is owed to the next one', async () => {
  const { ask, clock, left } = serverWith([rule(10, 'second')]);
  await ask(13, 'c', { sequence: 1, spent: 13 });
  await clock.advance(1000);
  expect(await left()).toBe(7);
});

test('a lease ends with its fixed window, and is told as a duration as well as a time', async () => {
  const { ask, clock } = serverWith([rule(10, 'minute')]);
  await clock.advance(45_000);
  const { quota, terms } = await ask(3);
  expect(quota.validUntilMs).toBe(clock.wallMs() + 15_000);
  expect(terms.lease.lifeMs).toBe(15_000);
});

test.each(['token_bucket', 'sliding_window'])(
  'a lease on a %s lasts a window, or two seconds if that is longer and it cannot be returned',
  async (algorithm) => {
    const lifeMs = async (unit, ...named) =>
      (await serverWith([rule(10, unit, { algorithm })]).ask(3, ...named)).terms.lease.lifeMs;
    expect(await lifeMs('second', 'c', { sequence: 1 })).toBe(1000);
    expect(await lifeMs('second')).toBe(2000);
    expect(await lifeMs('minute')).toBe(60_000);
  },
);

test('each descriptor is granted on its own, with its rule named and no replaces applied', async () => {
  const { engine } = createFleet([
    rule(2, 'hour', { name: 'base' }),
    rule(0, 'hour', { replaces: [{ name: 'base' }] }, { key: 'vip', quota_mode: true }),
  ]);
  const call = {
    ...callOf('test', descriptor({ k: 'a' }), descriptor({ vip: 'a' }), descriptor({ no: 'a' })),
    cost: 5,
  };
  const { verdict, terms } = await engine.prefetch({ call });
  expect(verdict.statuses.map(({ quota }) => quota?.tokens)).toEqual([2, undefined, undefined]);
  expect(terms).toMatchObject([
    { kind: 'limited', rule: 'test.k', names: ['base'], counter: verdict.statuses[0].quota.id },
    { kind: 'limited', replaces: ['base'], quota: true },
    { kind: 'unmatched' },
  ]);
});

test('nothing is kept back for a client until tokens have run out, nor for one that asked once', async () => {
  const { ask } = serverWith([rule(600, 'minute')]);
  await ask(1, 'quiet', { sequence: 1, demandPerSecond: 10 });
  expect((await ask(600, 'busy', { sequence: 1, demandPerSecond: 500 })).tokens).toBe(599);
});

test('under contention a steady client is left its part, and loses it within one lease life of going silent', async () => {
  const { ask, clock } = serverWith([rule(600, 'minute')]);
  for (let sequence = 1; sequence <= 60; sequence++) {
    await ask(601, 'quiet', { sequence, demandPerSecond: 10 });
    await clock.advance(1000);
  }
  await ask(1, 'quiet', { sequence: 61, demandPerSecond: 10 });
  expect((await ask(600, 'busy', { sequence: 1, demandPerSecond: 500 })).tokens).toBe(300);
  await clock.advance(2000);
  expect((await ask(600, 'busy', { sequence: 2, demandPerSecond: 500 })).tokens).toBe(299);
});
