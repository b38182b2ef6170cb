import fc from 'fast-check';
import { expect, test } from 'vitest';
import { fairRates, waterLevel } from '../../src/counting/fair-share.js';

const amount = fc.integer({ min: 0, max: 1000 });
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

test('light demands are met in full, and the rest is split evenly', () => {
  expect(fairRates([10, 500, 20, Number.POSITIVE_INFINITY], 130)).toEqual([10, 50, 20, 50]);
  expect(fairRates([10, 30], 100)).toEqual([40, 60]);
});

test('the water level uses up exactly the supply, or satisfies everyone', () => {
  const demands = fc.array(fc.record({ had: amount, wants: amount }), { minLength: 1, maxLength: 20 });
  const property = fc.property(demands, amount, (parties, supply) => {
    const level = waterLevel(parties, supply);
    const parts = parties.map(({ had, wants }) => Math.min(wants, Math.max(0, level - had)));
    expect(sum(parts)).toBeCloseTo(Math.min(supply, sum(parties.map(({ wants }) => wants))), 6);
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});
