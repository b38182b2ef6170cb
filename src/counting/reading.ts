import type { Reading } from '../model/charge.js';
import { algorithmOf } from './algorithms/table.js';
import type { Meter } from './counter.js';
import { renewalMs, room, waitMs } from './meter.js';

/** Keeps a vast overdraft within what every store can report exactly. */
export const DEEPEST_OVERDRAFT = -(2 ** 40);

function resetMsOf(meter: Meter, cost: number, over: boolean, nowMs: number): number {
  const untilFitMs = waitMs(meter, cost, nowMs);
  if (untilFitMs === Number.POSITIVE_INFINITY)
    return algorithmOf(meter.limit).hasWindows ? renewalMs(meter, nowMs) : meter.limit.windowMs;
  return over ? untilFitMs : Math.max(untilFitMs, renewalMs(meter, nowMs));
}

/** The limit that binds is the one with least left; when over, or among equals, the last to have room. */
export function read(meters: readonly Meter[], cost: number, over: boolean, nowMs: number): Reading {
  let best: Reading | undefined;
  let limitIndex = 0;
  for (const meter of meters) {
    const resetMs = Math.ceil(resetMsOf(meter, cost, over, nowMs));
    const left = Math.max(DEEPEST_OVERDRAFT, Math.floor(room(meter, nowMs)));
    if (!best || (over || left === best.room ? resetMs > best.resetMs : left < best.room)) {
      best = { over, limitIndex, room: left, resetMs };
    }
    limitIndex++;
  }
  return best ?? { over, limitIndex: 0, room: 0, resetMs: 0 };
}
