import { describe, expect, test } from 'vitest';
import { ALGORITHMS } from '../../../src/model/limit.js';
import { bucketRule, createFleet, passes, rule, rulesOf, times } from '../../support/fleet.js';

const KEY = { k: 'a' };

describe('leases', () => {
  test('a busy key is decided from the pool, with one refill in flight at a time', async () => {
    const fleet = createFleet([bucketRule(5000, 'second')], { roundTripMs: 50 });
    const limiter = fleet.limiter();
    await fleet.drive(1000, 2000, () => limiter.check(KEY));
    expect(fleet.prefetches.length).toBeLessThanOrEqual(2000 / 50);
    fleet.prefetches.length = 0;
    const decisions = await fleet.drive(1000, 3000, () => limiter.check(KEY));
    expect(decisions.every(({ source, allowed }) => allowed && source === 'pool')).toBe(true);
    expect(fleet.prefetches.length).toBeLessThan(10);
  });

  test('keys that need the server together share one call', async () => {
    const { limiter, settle, prefetches } = createFleet([rule(9, 'hour')]);
    const client = limiter();
    await settle(client.take(KEY));
    await settle(Promise.all(times(60, (index) => client.take({ k: index }))));
    expect(prefetches.map(({ call }) => call.descriptors.length)).toEqual([1, 60]);
  });

  test.each(['demand stops', 'the limiter closes'])('unspent tokens go back when %s', async (cause) => {
    const fleet = createFleet([rule(100_000, 'day')]);
    const limiter = fleet.limiter();
    const admitted = passes(await fleet.drive(200, 2000, () => limiter.check(KEY)));
    expect(await fleet.remaining(KEY)).toBeLessThan(100_000 - admitted);
    await (cause === 'demand stops' ? fleet.clock.advance(15_000) : fleet.settle(limiter.close()));
    expect(await fleet.remaining(KEY)).toBe(100_000 - admitted);
  });

  test('credit is charged even if the limiter closes at once', async () => {
    const { limiter, settle, remaining } = createFleet([rule(10, 'day')]);
    const client = limiter();
    expect(client.check(KEY, { cost: 3 })).toMatchObject({ allowed: true, source: 'credit' });
    await settle(client.close());
    expect(await remaining(KEY)).toBe(7);
    expect(() => client.check(KEY)).toThrow('closed');
  });

  test('maxCredit: 0 makes check spend only what was granted', async () => {
    const fleet = createFleet([rule(50, 'day')]);
    const limiter = fleet.limiter({ maxCredit: 0 });
    const decisions = await fleet.drive(100, 5000, () => limiter.check(KEY));
    expect(passes(decisions)).toBe(50);
    expect(limiter.stats().sources.credit).toBe(0);
  });
});

describe.each(ALGORITHMS)('on %s', (algorithm) => {
  test('takes from several processes, with mixed costs, use the whole of a slow limit and no more', async () => {
    const fleet = createFleet([rule(1000, 'day', { algorithm })]);
    const limiters = times(4, () => fleet.limiter());
    let admitted = 0;
    await fleet.drive(200, 8000, async (index) => {
      const cost = 1 + (index % 3);
      if ((await limiters[index % 4].take(KEY, { cost })).allowed) admitted += cost;
    });
    expect(admitted).toBe(1000);
  });

  test.each(['check', 'take'])('a %s made after retryAfterMs passes', async (method) => {
    const { limiter, settle, clock } = createFleet([rule(6, 'minute', { algorithm })]);
    const client = limiter();
    const ask = async () => {
      const decision = await settle(Promise.resolve(client[method](KEY, { cost: 2 })));
      await clock.advance(20);
      return decision;
    };
    expect(passes([await ask(), await ask(), await ask()])).toBe(3);
    const denial = await ask();
    expect(denial).toMatchObject({ allowed: false, limit: 6, remaining: 0 });
    await clock.advance(denial.retryAfterMs);
    expect((await ask()).allowed).toBe(true);
  });

  test('a scarce limit is split evenly between clients that want different amounts of it', async () => {
    const fleet = createFleet([rule(600, 'second', { algorithm })]);
    const limiters = times(3, () => fleet.limiter());
    // 2,000, 500 and 500 a second.
    const owner = (index) => Math.max(0, (index % 6) - 3);
    const decisions = await fleet.drive(3000, 10_000, (index) => limiters[owner(index)].check(KEY));
    const rates = times(
      3,
      (client) => passes(decisions.filter((_, index) => index >= 9000 && owner(index) === client)) / 7,
    );
    for (const rate of rates) expect(Math.abs(rate - 200)).toBeLessThan(20);
  });
});

describe('what is remembered', () => {
  test.each([
    ['unlimited', [{ key: 'k', rate_limit: { unlimited: true } }], true],
    ['unmatched', [], true],
    ['denied', [rule(0, 'day')], false],
  ])('a key that is %s costs a couple of calls a second at most', async (_, rules, allowed) => {
    const fleet = createFleet(rules);
    const limiter = fleet.limiter();
    await fleet.settle(limiter.take(KEY));
    const decisions = await fleet.drive(500, 4000, (index) =>
      index % 2 ? limiter.take(KEY) : limiter.check(KEY),
    );
    await fleet.clock.advance(100);
    expect(new Set((await Promise.all(decisions)).map((decision) => decision.allowed))).toEqual(
      new Set([allowed]),
    );
    expect(fleet.prefetches.length).toBeLessThanOrEqual(10);
  });

  test.each([
    ['appears', [], [rule(0, 'day')], false],
    ['is lowered', [rule(1e6, 'day')], [rule(10, 'day')], false],
    ['is raised', [rule(10, 'day')], [rule(1e6, 'day')], true],
    ['is removed', [rule(10, 'day')], [], true],
  ])('a limit that %s reaches a client within two seconds', async (_, before, after, allowed) => {
    const fleet = createFleet(before);
    const limiter = fleet.limiter();
    const run = (durationMs) => fleet.drive(100, durationMs, () => limiter.check(KEY).allowed);
    expect((await run(2000)).at(-1)).toBe(!allowed);
    fleet.engine.setRules(rulesOf(after));
    await run(2000);
    expect(new Set(await run(1000))).toEqual(new Set([allowed]));
  });

  test("what one key shows of its rule sets the credit of the rule's other keys", async () => {
    const { limiter, settle } = createFleet([rule(100, 'minute', {}, { value: 'big-*' }), rule(4, 'minute')]);
    const client = limiter();
    const burst = (k) => passes(times(20, () => client.check({ k })));
    expect(burst('big-1')).toBe(1);
    await settle(client.take({ k: 'small-1' }));
    expect([burst('big-2'), burst('small-2')]).toEqual([20, 2]);
  });

  test('a flood of keys stays within maxKeys, is counted, and is still charged', async () => {
    const fleet = createFleet([rule(5, 'day')]);
    const limiter = fleet.limiter({ maxKeys: 50 });
    await fleet.drive(1000, 1000, (index) => limiter.check({ k: index }));
    await fleet.clock.advance(100);
    expect(limiter.stats()).toMatchObject({ keys: 50, evictions: 950, allowed: 1000 });
    expect(await fleet.remaining({ k: '500' })).toBe(4);
    await fleet.clock.advance(130_000);
    expect(limiter.stats().keys).toBe(0);
  });
});
