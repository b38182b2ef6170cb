import { expect, test } from 'vitest';
import { createLimit } from '../../src/counting/create-limit.js';
import { ALGORITHMS, UNIT_MS } from '../../src/model/limit.js';
import { counterTag, shapeOf } from '../../src/store/counter-names.js';

const limitOf = (options) => createLimit({ requests: 1, windowMs: UNIT_MS.month, ...options });

test('no two algorithms or windows share a counter', () => {
  const limits = [
    limitOf({ calendarMonths: true }),
    ...ALGORITHMS.flatMap((algorithm) =>
      [0, 1].map((more) => limitOf({ algorithm, windowMs: UNIT_MS.month + more })),
    ),
  ];
  expect(new Set(limits.map(counterTag)).size).toBe(limits.length);
  expect(new Set(limits.map(shapeOf)).size).toBe(limits.length);
});

test.each([
  [{ algorithm: 'fixed_window' }, 'f2592000000', 10_368_000_000],
  [{ algorithm: 'sliding_window' }, 's2592000000', 10_368_000_001],
  [{ algorithm: 'token_bucket' }, 't2592000000', 10_368_000_002],
  [{ calendarMonths: true }, 'c2592000000', 10_368_000_003],
])('%o keeps the names that it is stored under', (options, tag, shape) => {
  expect([counterTag(limitOf(options)), shapeOf(limitOf(options))]).toEqual([tag, shape]);
});
