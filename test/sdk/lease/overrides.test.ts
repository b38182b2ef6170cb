import { describe, expect, test } from 'vitest';
import { createFleet, passes, rule, times } from '../../support/fleet.js';

const KEY = { k: 'acme' };
const daily = (requests) => ({ limit: { requests, unit: 'day' } });

function start(rules = [rule(2, 'day')], settings = {}) {
  const fleet = createFleet(rules);
  const client = fleet.limiter(settings);
  const taken = async (count, ...args) =>
    passes(await fleet.settle(Promise.all(times(count, () => client.take(...args)))));
  return { ...fleet, client, taken };
}

test("a limit replaces the rule's, needs none, and leaves other keys to theirs", async () => {
  const { taken } = start();
  expect(await taken(20, KEY, daily(7))).toBe(7);
  expect(await taken(20, { customer: 'acme' }, daily(3))).toBe(3);
  expect(await taken(20, { k: 'other' }, { limit: null })).toBe(2);
});

test('a busy key is prefetched under it', async () => {
  const { client, drive, prefetches } = start();
  const limit = { requests: 100_000, unit: 'minute' };
  const decisions = await drive(1000, 3000, () => client.check(KEY, { limit }));
  expect(passes(decisions)).toBe(3000);
  expect(prefetches.length).toBeLessThan(100);
});

test('a limit that changes keeps the usage so far', async () => {
  const { taken } = start();
  expect(await taken(9, KEY, daily(5))).toBe(5);
  expect(await taken(9, KEY, daily(8))).toBe(3);
  expect(await taken(9, KEY, daily(6))).toBe(0);
  expect(await taken(9, KEY, daily(5))).toBe(0);
});

test('what was leased under the last limit is neither spent nor missed under the next', async () => {
  const { taken, client, settle } = start(undefined, { minPrefetch: 500 });
  expect((await taken(1, KEY, daily(1000))) + (await taken(1, KEY, daily(1000)))).toBe(2);
  expect(await taken(20, KEY, daily(10))).toBe(8);
  expect(await taken(20, KEY, daily(1000))).toBe(20);
  expect((await settle(client.peek(KEY, daily(1000)))).remaining).toBe(970);
});

test('check gets no new credit from a limit that changes with every call', async () => {
  const { client, drive } = start();
  const admitted = passes(await drive(200, 3000, (index) => client.check(KEY, daily(10 + (index % 20)))));
  expect(admitted).toBeGreaterThanOrEqual(10);
  expect(admitted).toBeLessThanOrEqual(2 * 29);
  expect(client.stats().keys).toBeLessThan(10);
});

test('a list has one limit for each descriptor, and may put two on one', async () => {
  const { taken, clock } = start();
  expect(await taken(9, [KEY, { k: 'b' }], { limit: [daily(7).limit, undefined] })).toBe(2);
  const twice = [[{ k: 'c' }, { k: 'c' }], { limit: [{ requests: 3, unit: 'second' }, daily(5).limit] }];
  const rounds = [];
  for (let round = 0; round < 3; round++) {
    rounds.push(await taken(9, ...twice));
    await clock.advance(5000);
  }
  expect(rounds).toEqual([3, 2, 0]);
});

test.each(['adaptive', 'classic'])('under %s, a limit of 0 refuses the very first call', async (strategy) => {
  const { client, settle } = start(undefined, { strategy });
  expect(client.check(KEY, daily(0))).toMatchObject({ allowed: false, limit: 0 });
  for (const method of ['take', 'peek', 'charge'])
    expect(await settle(client[method]({ k: method }, daily(0)))).toMatchObject({ allowed: false, limit: 0 });
  for (const wait of [() => client.acquire(KEY, daily(0)), () => client.run(KEY, () => {}, daily(0))])
    await expect(settle(wait())).rejects.toMatchObject({ code: 'COST_TOO_HIGH' });
});

test('every method draws on the same counter under it', async () => {
  const { client, settle } = start();
  const options = { limit: { requests: 10, unit: 'week' } };
  const left = async () => (await settle(client.peek(KEY, options))).remaining;
  client.check(KEY, options);
  for (const method of ['take', 'charge', 'acquire']) await settle(client[method](KEY, options));
  await settle(client.run(KEY, () => {}, options));
  expect(await left()).toBe(5);
  await settle(client.refund(KEY, options));
  expect(await left()).toBe(6);
  await settle(client.pause(KEY, 60_000, options));
  expect(await left()).toBe(0);
  await settle(client.reset(KEY, options));
  expect(await left()).toBe(10);
});

test('room that is given back under one limit shows at once under another', async () => {
  const { client, settle, taken } = start();
  const weekly = { limit: { requests: 3, unit: 'week' } };
  expect([await taken(9, KEY, daily(5)), await taken(9, KEY, weekly)]).toEqual([5, 3]);
  await settle(client.refund(KEY, { cost: 2 }));
  expect(await taken(9, KEY, daily(5))).toBe(2);
  await settle(client.reset(KEY, daily(7)));
  expect([await taken(9, KEY, daily(5)), await taken(9, KEY, weekly)]).toEqual([5, 0]);
  await settle(client.reset(KEY));
  expect([await taken(9, KEY, daily(5)), await taken(9, KEY, weekly)]).toEqual([5, 3]);
});

test('a wait keeps to each limit of a list, and refuses two on one descriptor', async () => {
  const { client, settle } = start();
  const options = { limit: [{ requests: 9, unit: 'hour' }, daily(1).limit], maxWaitMs: 100 };
  const acquire = () => settle(client.acquire([KEY, { ...KEY, per: 'day' }], options));
  await acquire();
  await expect(acquire()).rejects.toMatchObject({ code: 'WAIT_TOO_LONG' });
  await expect(client.acquire([KEY, KEY], options)).rejects.toThrow('two limits on one descriptor');
});

test("run keeps the rule's max_concurrent", async () => {
  const { client, settle } = start([rule(2, 'day', {}, { max_concurrent: 1 })]);
  await settle(new Promise((held) => client.run(KEY, () => new Promise(held), daily(9))));
  await expect(settle(client.run(KEY, () => {}, { ...daily(9), maxWaitMs: 100 }))).rejects.toMatchObject({
    code: 'WAIT_TOO_LONG',
  });
});

describe.each([
  [500, "such as { requests: 500, unit: 'minute' }"],
  [{ requests: '500', unit: 'minute' }, 'limit.requests must be a whole number'],
  [{ requests: -1, unit: 'minute' }, 'limit.requests'],
  [{ requests: 1.5, unit: 'minute' }, 'limit.requests'],
  [{ requests: 2 ** 32, unit: 'minute' }, 'limit.requests'],
  [{ requests_per_unit: 5, unit: 'minute' }, 'limit.requests'],
  [{ requests: 5, unit: 'minutes' }, 'limit.unit must be one of second, minute'],
  [{ requests: 5 }, 'limit.unit'],
  [[{ requests: 5, unit: 'toString' }], 'limit[0].unit'],
  [[], 'one item for each descriptor: 1, not 0'],
  [Promise.resolve(), 'await it'],
])('the limit %o', (limit, cause) => {
  test('is refused by every method', async () => {
    const { client } = start();
    client.check(KEY, daily(5));
    const error = expect.objectContaining({
      code: 'INVALID_ARGUMENT',
      message: expect.stringContaining(cause),
    });
    expect(() => client.check(KEY, { limit })).toThrow(error);
    for (const method of ['take', 'acquire', 'peek', 'charge', 'refund', 'reset'])
      await expect(client[method](KEY, { limit })).rejects.toEqual(error);
    await expect(client.run(KEY, () => {}, { limit })).rejects.toEqual(error);
  });
});

test.each([
  [[1], 'one item for each descriptor: 2, not 1'],
  [[1, -1], 'cost[1]'],
])('the costs %o are refused', async (cost, cause) => {
  const { client } = start();
  expect(() => client.check([KEY, KEY], { cost })).toThrow(cause);
  for (const method of ['take', 'peek', 'charge', 'refund'])
    await expect(client[method]([KEY, KEY], { cost })).rejects.toThrow(cause);
});
