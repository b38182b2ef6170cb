import { expect, test } from 'vitest';
import { MAX_MEMBERS } from '../../src/counting/roster.js';
import { SETTLEMENT_MEMORY_MS } from '../../src/model/settlement.js';
import { MemoryStore } from '../../src/store/memory/memory-store.js';
import { handClock, limit, newKey } from '../store/keys.js';

test('a settlement that found the roster full is not applied again once there is room', async () => {
  const clock = handClock();
  const store = new MemoryStore({ clock });
  const key = newKey(limit(1e6));
  const settle = async (client, repeated) =>
    (await store.settle(key, { client, sequence: 1, repeated, extra: 1, refunds: [] })).applied;
  for (let index = 0; index < MAX_MEMBERS; index++) await settle(`${index}`, false);
  clock.nowMs += SETTLEMENT_MEMORY_MS - 1000;
  expect([await settle('late', false), await settle('late', true)]).toEqual([true, false]);
  clock.nowMs += 2000;
  expect([await settle('late', true), await settle('new', false)]).toEqual([false, true]);
});
