import { LOOK_AHEAD_MS } from '../model/turn.js';
import { algorithmOf } from './algorithms/table.js';
import type { Meter } from './counter.js';
import type { Lane, Line, SavedCounter } from './line.js';
import { advance } from './meter.js';
import { windowStartMs } from './window.js';

/** A replica of an earlier release saves nothing when it pauses a key, or lengthens its pause. */
function savedCounters({ markMs, beforePause }: Line): readonly SavedCounter[] {
  return beforePause?.markMs === markMs ? beforePause.counters : [];
}

function save({ limit, counter: { atMs, used, adjacent, heldUntilMs } }: Meter): SavedCounter {
  return { windowMs: limit.windowMs, atMs, used, adjacent, heldUntilMs };
}

/** Holds a key until a time. A bucket is left with one token, so that it resumes at its pace. */
export function applyPause({ meters, line }: Lane, untilMs: number, nowMs: number): void {
  const counters = line.markMs > nowMs ? savedCounters(line) : meters.map(save);
  line.markMs = Math.max(line.markMs, untilMs);
  line.beforePause = { markMs: line.markMs, counters };
  for (const member of line.members) if (member.turnAtMs < untilMs) member.turnAtMs = 0;
  for (const meter of meters) {
    const { limit, counter } = meter;
    advance(meter, untilMs);
    counter.heldUntilMs = Math.max(counter.heldUntilMs, untilMs);
    if (!algorithmOf(limit).hasWindows) counter.used = Math.max(counter.used, limit.capacity - 1);
  }
}

function bringBack(meter: Meter, saved: SavedCounter | undefined, nowMs: number): void {
  const { limit, counter } = meter;
  const { hasWindows } = algorithmOf(limit);
  const hasLostUsage = !hasWindows || windowStartMs(limit, counter.atMs) > nowMs;
  if (hasLostUsage && saved?.windowMs === limit.windowMs) {
    const { atMs, used, adjacent, heldUntilMs } = saved;
    Object.assign(counter, { atMs, used, adjacent, heldUntilMs });
    advance(meter, nowMs);
    return;
  }
  // Usage that is not known must not look like room.
  if (hasLostUsage && hasWindows) counter.used = limit.capacity;
  counter.atMs = nowMs;
  counter.heldUntilMs = 0;
}

/** Ends a pause, and leaves the key with the usage that it had. */
export function applyResume({ meters, line }: Lane, nowMs: number): void {
  if (line.markMs <= nowMs) return;
  // Turns after the pause's end may be booked by now, and bringing the counters back would forget them.
  const isEnding = line.markMs <= nowMs + LOOK_AHEAD_MS;
  if (isEnding && line.members.some(({ untilMs }) => untilMs >= line.markMs + LOOK_AHEAD_MS)) return;
  const saved = savedCounters(line);
  meters.forEach((meter, index) => {
    if (meter.counter.heldUntilMs > nowMs) bringBack(meter, saved[index], nowMs);
  });
  line.markMs = 0;
  line.beforePause = undefined;
}
