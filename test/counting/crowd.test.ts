import { expect, test } from 'vitest';
import { PAGES, pageOf, SEATS } from '../../src/counting/crowd.js';
import { MemoryStore } from '../../src/store/memory/memory-store.js';
import { grantAsk, handClock, limit, newKey, roomOf } from '../store/keys.js';

const CLIENTS = Array.from({ length: 500 }, (_, index) => `client-${index}`);

function crowded() {
  const store = new MemoryStore({ clock: handClock() });
  const key = newKey(limit(10_000));
  const leaseEach = (fields) =>
    Promise.all(CLIENTS.map((client) => store.lease(key, grantAsk({ client, ...fields }))));
  return { store, key, leaseEach };
}

test('clients are spread over the pages', () => {
  const sizes = Array(PAGES).fill(0);
  for (const client of CLIENTS) sizes[pageOf(client)]++;
  expect(Math.max(...sizes)).toBeLessThan(SEATS);
});

test('a crowd is counted whole, and its shares add up to the rate', async () => {
  const { leaseEach } = crowded();
  await leaseEach({ want: 1, demandPerSecond: 5 });
  const leases = await leaseEach({ want: 1, demandPerSecond: 5, sequence: 2 });
  expect(new Set(leases.map(({ clients }) => clients))).toEqual(new Set([500]));
  expect(leases.reduce((sum, { sharePerSecond }) => sum + sharePerSecond, 0)).toBeCloseTo(10_000 / 60, 5);
});

test('each client of a crowd settles once for each number, and returns nothing after a reset', async () => {
  const { store, key, leaseEach } = crowded();
  await leaseEach({ want: 10 });
  for (let times = 0; times < 2; times++) await leaseEach({ spent: 1, returned: 4, holding: 6, sequence: 2 });
  expect(await roomOf(store, key)).toBe(10_000 - 500 * 7);
  await store.reset(key);
  await store.lease(key, grantAsk({ want: 9000 }));
  await leaseEach({ returned: 6, sequence: 3 });
  expect(await roomOf(store, key)).toBe(1000);
});
