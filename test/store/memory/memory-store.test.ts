import { expect, test } from 'vitest';
import { VirtualClock } from '../../../src/sim/virtual-clock.js';
import { MemoryStore } from '../../../src/store/memory/memory-store.js';
import { charge, limit, MINUTE, newKey, roomOf } from '../keys.js';

test.each([
  ['have used little', 100],
  ['have used all of a limit of one', 1],
  ['are blocked outright', 0],
])('a flood of keys that %s frees no caller who is over, and is counted', async (_, requests) => {
  const store = new MemoryStore({ clock: new VirtualClock(), maxKeys: 200 });
  const callers = Array.from({ length: 20 }, () => newKey(limit(3)));
  for (const key of callers) await charge(store, key, 4);
  for (let count = 0; count < 5000; count++) await charge(store, newKey(limit(requests)));
  expect(store.status()).toMatchObject({ keys: 200, counts: { key_evictions: 4820 } });
  for (const key of callers) expect((await charge(store, key)).over).toBe(true);
});

test('a look at a caller who is over does not make it easier to evict', async () => {
  const store = new MemoryStore({ clock: new VirtualClock(), maxKeys: 50 });
  const key = newKey(limit(3, { algorithm: 'token_bucket' }));
  for (const cost of [3, 1, 0]) await charge(store, key, cost);
  for (let count = 0; count < 2000; count++) await charge(store, newKey(limit(1)));
  expect((await charge(store, key)).over).toBe(true);
});

test('expired keys are swept, their rows are used again, and the rest keep their counts', async () => {
  const clock = new VirtualClock();
  const store = new MemoryStore({ clock, maxKeys: 20_000 });
  const keys = Array.from({ length: 20_000 }, (_, index) =>
    newKey(limit(100, { windowMs: index % 2 ? MINUTE : 1000 })),
  );
  for (const [index, key] of keys.entries()) await charge(store, key, 1 + (index % 50));
  await clock.advance(3000);
  expect(store.status().keys).toBe(10_000);
  for (let count = 0; count < 10_000; count++) await charge(store, newKey(limit(5)));
  const rooms = await Promise.all(keys.map((key) => roomOf(store, key)));
  expect(rooms).toEqual(keys.map((_, index) => (index % 2 ? 99 - (index % 50) : 100)));
  expect(store.status().counts.key_evictions).toBe(0);
});

test('rosters are bounded too', async () => {
  const store = new MemoryStore({ clock: new VirtualClock() });
  for (let count = 0; count < 50_010; count++)
    await store.holdSlots(newKey(), { client: 'a', holding: 0, wanting: 1 }, 1);
  expect(store.status().counts.roster_evictions).toBe(10);
});
