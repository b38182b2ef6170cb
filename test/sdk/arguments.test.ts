import { expect, test } from 'vitest';
import { createLimiter } from '../../src/sdk/index.js';
import { createFleet, rule } from '../support/fleet.js';

const invalid = (cause) =>
  expect.objectContaining({
    name: 'TokenwellError',
    code: 'INVALID_ARGUMENT',
    message: expect.stringContaining(cause),
  });

test('every way to write a descriptor reaches the same counter', async () => {
  const { limiter, settle, remaining } = createFleet([{ key: 'a', descriptors: [rule(10, 'day')] }]);
  const pairs = [
    ['a', 'é'],
    ['k', 7],
  ];
  const entries = pairs.map(([key, value]) => ({ key, value }));
  const client = limiter();
  for (const form of [
    { a: 'é', k: 7 },
    { a: 'é', k: '7' },
    pairs,
    entries,
    { entries },
    [pairs],
    [{ a: 'é', k: 7 }],
  ])
    await settle(client.take(form));
  await settle(client.close());
  expect(await remaining({ a: 'é', k: '7' })).toBe(3);
});

test('huge values are limited apart, and make no huge call', async () => {
  const { limiter, settle, prefetches } = createFleet([rule(1, 'day')]);
  const client = limiter();
  const take = async (middle) =>
    (await settle(client.take({ k: `${'x'.repeat(1e6)}${middle}${'x'.repeat(1e6)}` }))).allowed;
  expect([await take('a'), await take('b'), await take('a')]).toEqual([true, true, false]);
  expect(prefetches[0].call.descriptors[0].entries[0].value.length).toBeLessThan(4096);
});

test('a take that costs nothing looks without spending', async () => {
  const { limiter, settle } = createFleet([rule(2, 'day')]);
  expect(await settle(limiter().take({ k: 'a' }, { cost: 0 }))).toMatchObject({
    allowed: true,
    limit: 2,
    remaining: 2,
  });
});

test.each([
  [{ user: undefined }, undefined, '"user" must be a string'],
  [{ user: ['a', 'b'] }, undefined, '"user" must be a string'],
  ['user=ada', undefined, 'plain object'],
  [null, undefined, 'plain object'],
  [new Map([['user', 'ada']]), undefined, 'plain object'],
  [[], undefined, 'empty'],
  [{ k: 'a' }, { cost: -1 }, 'cost'],
  [{ k: 'a' }, { cost: 1.5 }, 'cost'],
  [{ k: 'a' }, { cost: Number.NaN }, 'cost'],
  [{ k: 'a' }, 3, '{ cost: 2 }'],
])('%o with %o is refused by every method', async (descriptors, options, cause) => {
  const client = createFleet([]).limiter();
  expect(() => client.check(descriptors, options)).toThrow(invalid(cause));
  for (const promise of [
    client.take(descriptors, options),
    client.acquire(descriptors, options),
    client.run(descriptors, () => {}, options),
  ]) {
    await expect(promise).rejects.toEqual(invalid(cause));
  }
});

test.each([
  [{ domain: '' }, 'domain'],
  [{ address: [] }, 'address'],
  [{ address: 'http://127.0.0.1:1' }, 'no scheme'],
  [{ strategy: 'fast' }, 'adaptive, classic'],
  [{ onUnavailable: 'open' }, 'local, allow, deny'],
  [{ predictWindowMs: '1000' }, 'predictWindowMs'],
  [{ token: 'secret\n' }, 'line break'],
])('createLimiter refuses %o', (options, cause) => {
  expect(() => createLimiter({ address: '127.0.0.1:1', domain: 'd', ...options })).toThrow(invalid(cause));
});
