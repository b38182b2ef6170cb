import { beyond, type Cost } from '../model/cost.js';
import { MAX_TURNS, type WaitersAsk } from '../model/turn.js';
import type { Waiter } from './wait-list.js';

/** A cost for each of the first waiters whom the tokens held do not cover. */
export function nextAsk<Result>(
  head: Waiter<Result> | undefined,
  held: Cost,
  nowMs: number,
): Omit<WaitersAsk, 'client'> {
  const costs: Cost[] = [];
  const priorities: number[] = [];
  let covered = held;
  let deadlineMs = nowMs;
  for (let waiter = head; waiter && costs.length < MAX_TURNS; waiter = waiter.next) {
    const missing = beyond(waiter.cost, covered);
    if (missing !== 0) {
      costs.push(missing);
      priorities.push(waiter.priority);
    }
    covered = beyond(covered, waiter.cost);
    deadlineMs = Math.max(deadlineMs, waiter.deadlineMs);
  }
  const isPlain = priorities.every((priority) => priority === 0);
  return { costs, priorities: isPlain ? [] : priorities, withinMs: deadlineMs - nowMs };
}
