import { describe, expect, test } from 'vitest';
import { TokenwellError } from '../../../src/base/errors.js';
import { createFleet, passes, rule, times } from '../../support/fleet.js';

const KEY = { k: 'ada' };
const DAY_MS = 86_400_000;

describe.each(['fixed_window', 'sliding_window', 'token_bucket'])('on a %s', (algorithm) => {
  function start(requests = 5, settings = {}) {
    const fleet = createFleet([rule(requests, 'day', { algorithm })]);
    const client = fleet.limiter(settings);
    const all = (count, make) => fleet.settle(Promise.all(times(count, make)));
    return { ...fleet, client, all };
  }

  test.each(['take', 'charge'])('%s admits 5 of 50 guesses that come at once', async (method) => {
    const { limiter, all } = start();
    const clients = times(3, () => limiter());
    expect(passes(await all(50, (index) => clients[index % 3][method](KEY)))).toBe(5);
  });

  test('peek and charge admit 5 of 50 guesses in a row', async () => {
    const { client, settle } = start();
    let tried = 0;
    for (let guess = 0; guess < 50; guess++) {
      if (!(await settle(client.peek(KEY))).allowed) continue;
      tried++;
      await settle(client.charge(KEY));
    }
    expect(tried).toBe(5);
  });

  test('peek spends nothing, whatever the cost and the answer', async () => {
    const { client, settle, remaining } = start();
    await settle(client.charge(KEY, { cost: 2 }));
    for (const cost of [0, 1, 3, 4, 1000, 3]) {
      const { allowed, limit, remaining, retryAfterMs } = await settle(client.peek(KEY, { cost }));
      expect([allowed, limit, remaining, retryAfterMs > 0]).toEqual([cost <= 3, 5, 3, cost > 3]);
    }
    expect(await remaining(KEY)).toBe(3);
  });

  test('peek counts the pool as room and leaves it alone; charge spends it first', async () => {
    const { client, settle, remaining } = start(100, { minPrefetch: 50 });
    for (let count = 0; count < 2; count++) await settle(client.take(KEY));
    expect(await remaining(KEY)).toBeLessThan(60);
    expect(await settle(client.peek(KEY, { cost: 98 }))).toMatchObject({ allowed: true, remaining: 98 });
    expect((await settle(client.peek(KEY, { cost: 99 }))).allowed).toBe(false);
    expect(client.check(KEY).source).toBe('pool');
    expect(await settle(client.charge(KEY, { cost: 97 }))).toMatchObject({ allowed: true, remaining: 0 });
    expect([client.check(KEY).allowed, (await settle(client.take(KEY))).allowed]).toEqual([false, false]);
  });

  test('charge records a cost past the limit, exactly once', async () => {
    const { client, settle, remaining } = start();
    expect(await settle(client.charge(KEY, { cost: 12 }))).toMatchObject({ allowed: false, remaining: 0 });
    expect(client.check(KEY).allowed).toBe(false);
    await settle(client.refund(KEY, { cost: 7 }));
    expect((await settle(client.peek(KEY))).allowed).toBe(false);
    await settle(client.refund(KEY, { cost: 2 }));
    expect(await remaining(KEY)).toBe(2);
  });

  describe.each(['adaptive', 'classic'])('under %s', (strategy) => {
    test.each([
      ['refund', (client) => client.refund(KEY, { cost: 5 })],
      ['reset', (client) => client.reset(KEY)],
    ])('after %s, the process that was refused has the room at once', async (_, free) => {
      const { client, settle, all } = start(5, { strategy });
      expect(passes(await all(9, () => client.take(KEY)))).toBe(5);
      expect(client.check(KEY).allowed).toBe(false);
      await settle(free(client));
      expect(passes(await all(9, () => client.take(KEY)))).toBe(5);
      await settle(free(client));
      expect(client.check(KEY).allowed).toBe(true);
    });
  });

  test('a refund of what check has only just borrowed is not lost', async () => {
    const { client, settle, remaining } = start();
    expect(client.check(KEY).source).toBe('credit');
    await settle(client.refund(KEY));
    await settle(client.close());
    expect(await remaining(KEY)).toBe(5);
  });

  test('reset leaves the limit and no more to a process that held a pool and a pause', async () => {
    const { client, settle, all } = start(100, { minPrefetch: 50 });
    for (let count = 0; count < 2; count++) await settle(client.take(KEY));
    await settle(client.reset(KEY));
    expect(passes(await all(200, () => client.take(KEY)))).toBe(100);
    await settle(client.pause(KEY, DAY_MS));
    expect((await settle(client.peek(KEY))).allowed).toBe(false);
    await settle(client.reset(KEY));
    expect((await settle(client.take(KEY))).allowed).toBe(true);
    expect((await settle(client.acquire(KEY, { maxWaitMs: 1000 }))).allowed).toBe(true);
  });

  test.each(['refund', 'reset'])("%s lets this process's waiter go at once", async (method) => {
    const { client, settle, clock } = start();
    await settle(client.charge(KEY, { cost: 5 }));
    const waiting = client.acquire(KEY);
    await clock.advance(100);
    await settle(client[method](KEY));
    expect((await settle(waiting, 50)).allowed).toBe(true);
  });
});

test("a fixed window's excess ends with it", async () => {
  const { limiter, settle, clock, remaining } = createFleet([rule(5, 'minute')]);
  const { retryAfterMs } = await settle(limiter().charge(KEY, { cost: 50 }));
  await clock.advance(retryAfterMs);
  expect([retryAfterMs <= 60_000, await remaining(KEY)]).toEqual([true, 5]);
});

test('a list has one cost for each descriptor, and 0 leaves its descriptor out', async () => {
  const { limiter, settle, remaining } = createFleet([rule(10, 'day')]);
  const client = limiter();
  const both = [{ k: 'a' }, { k: 'b' }];
  const left = async () => [await remaining(both[0]), await remaining(both[1])];
  expect((await settle(client.take(both, { cost: [1, 4] }))).allowed).toBe(true);
  expect(client.check(both, { cost: [1, 4] }).allowed).toBe(true);
  expect((await settle(client.peek(both, { cost: [8, 2] }))).allowed).toBe(true);
  expect((await settle(client.peek(both, { cost: [1, 3] }))).allowed).toBe(false);
  expect((await settle(client.charge(both, { cost: [1, 5] }))).allowed).toBe(false);
  expect((await settle(client.take(both, { cost: [1, 0] }))).allowed).toBe(true);
  await settle(client.refund(both, { cost: [0, 6] }));
  await settle(client.close());
  expect(await left()).toEqual([6, 3]);
});

test('a replaced rule is neither charged nor refunded, and a shadow rule refuses nothing', async () => {
  const { limiter, settle, remaining } = createFleet([
    rule(5, 'day', { name: 'base' }),
    { ...rule(9, 'day', { replaces: [{ name: 'base' }] }), key: 'vip' },
    { ...rule(1, 'day'), key: 'trial', shadow_mode: true },
  ]);
  const call = [KEY, { vip: 'ada' }, { trial: 'ada' }];
  await settle(limiter().charge(KEY));
  expect((await settle(limiter().charge(call, { cost: 7 }))).allowed).toBe(true);
  expect((await settle(limiter().peek(call, { cost: 2 }))).allowed).toBe(true);
  await settle(limiter().refund(call));
  expect([await remaining(KEY), await remaining({ vip: 'ada' })]).toEqual([4, 3]);
});

test('a bucket has the same methods', async () => {
  const { limiter, settle } = createFleet([]);
  const bucket = limiter().bucket('mail', { maxTokens: 3, refillPeriodMs: DAY_MS });
  expect(await settle(bucket.charge({ cost: 4 }))).toMatchObject({ allowed: false, limit: 3 });
  await settle(bucket.refund({ cost: 2 }));
  expect(await settle(bucket.peek())).toMatchObject({ allowed: true, remaining: 1 });
  await settle(bucket.reset());
  expect((await settle(bucket.take({ cost: 3 }))).allowed).toBe(true);
});

test('a charge whose reply is lost is not sent again', async () => {
  const { limiter, settle, engine, clock, remaining } = createFleet([rule(5, 'day')]);
  const client = limiter();
  await settle(client.peek(KEY));
  const prefetch = engine.prefetch.bind(engine);
  engine.prefetch = async (request) => {
    engine.prefetch = prefetch;
    await prefetch(request);
    throw new TokenwellError('UNAVAILABLE', 'the reply was lost');
  };
  expect((await settle(client.charge(KEY, { cost: 2 }))).source).toBe('fallback');
  await clock.advance(5000);
  await settle(client.close());
  expect(await remaining(KEY)).toBe(3);
});

test('in an outage, peek and charge go on from what was left, and refund and reset fail', async () => {
  const fleet = createFleet([rule(5, 'day')]);
  const client = fleet.limiter();
  await fleet.settle(client.charge(KEY, { cost: 2 }));
  fleet.server = 'down';
  const seen = [];
  for (let guess = 0; guess < 5; guess++) {
    const { allowed, source } = await fleet.settle(client.peek(KEY));
    seen.push(allowed && source);
    await fleet.settle(client.charge(KEY));
  }
  expect(seen).toEqual(['fallback', 'fallback', 'fallback', false, false]);
  expect((await fleet.settle(fleet.limiter({ onUnavailable: 'deny' }).peek(KEY))).allowed).toBe(false);
  for (const method of ['refund', 'reset'])
    await expect(fleet.settle(client[method](KEY))).rejects.toMatchObject({ code: 'UNAVAILABLE' });
});

test('close lets a charge that has begun finish, and refuses later ones', async () => {
  const { limiter, settle, remaining } = createFleet([rule(5, 'day')]);
  const client = limiter();
  const charged = client.charge(KEY);
  await settle(client.close());
  expect([await remaining(KEY), (await charged).allowed]).toEqual([4, true]);
  for (const method of ['peek', 'charge', 'refund', 'reset'])
    await expect(client[method](KEY)).rejects.toMatchObject({ code: 'CLOSED' });
});

test('on a plain server peek and charge work, and refund and reset change nothing', async () => {
  const { limiter, settle, remaining } = createFleet([rule(5, 'day')], { plain: true });
  const both = [KEY, { k: 'bo' }];
  expect((await settle(limiter().charge(both, { cost: [2, 1] }))).remaining).toBe(3);
  const peeked = (cost) => settle(limiter().peek(both, { cost }));
  expect([(await peeked(3)).allowed, (await peeked(4)).allowed]).toEqual([true, false]);
  for (const method of ['refund', 'reset'])
    await expect(settle(limiter()[method](KEY))).rejects.toMatchObject({ code: 'UNSUPPORTED' });
  expect(await remaining(KEY)).toBe(3);
});
