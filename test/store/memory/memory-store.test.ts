import fc from 'fast-check';
import { expect, test } from 'vitest';
import { systemClock } from '../../../src/base/clock.js';
import { createLimit } from '../../../src/counting/create-limit.js';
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

test('chargeOneNow answers as charge does, through pauses, refunds, resets, credit and reused rows', async () => {
  const step = fc.record({
    what: fc.constantFrom(
      'charge',
      'charge',
      'charge',
      'charge',
      'refund',
      'pause',
      'reset',
      'credit',
      'book',
    ),
    index: fc.nat(2),
    cost: fc.integer({ min: 1, max: 5 }),
    laterMs: fc.constantFrom(0, 0, 0, 1, 400, 1000, -300),
  });
  const property = fc.asyncProperty(fc.array(step, { maxLength: 80, size: 'max' }), async (steps) => {
    let nowMs = 1e9;
    const clock = { ...systemClock, wallMs: () => nowMs, inBackground: () => ({ cancel() {} }) };
    const [quick, plain] = [new MemoryStore({ clock }), new MemoryStore({ clock })];
    const limits = [createLimit({ requests: 12, windowMs: 1000 })];
    const bookmarks = [0, 1, 2].map(() => ({ row: -1, reuses: 0 }));
    for (const { what, index, cost, laterMs } of steps) {
      nowMs += laterMs;
      const key = { id: `key${index}`, limits };
      const credit = {
        client: '',
        want: 0,
        need: 1,
        lifeMs: 1000,
        demandPerSecond: 0,
        holding: 0,
        returned: 0,
        sequence: 0,
      };
      for (const store of [quick, plain]) {
        if (what === 'refund') await store.charge([{ key, cost: -cost, role: 'advisory' }]);
        if (what === 'pause') await store.pause(key, cost * 300);
        if (what === 'reset') await store.reset(key);
        if (what === 'credit') await store.lease(key, { ...credit, spent: cost * 4 });
        if (what === 'book')
          await store.book([{ key, weight: 1 }], { client: 'c', costs: [cost, 12], withinMs: 5000 });
      }
      expect([quick.chargeOneNow(key, cost, bookmarks[index])]).toEqual(
        await plain.charge([{ key, cost, role: 'enforced' }]),
      );
    }
  });
  await fc.assert(property, { seed: 1, numRuns: 200 });
});
