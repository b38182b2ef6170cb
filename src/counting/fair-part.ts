import { algorithmOf } from './algorithms/table.js';
import type { Meter } from './counter.js';
import { waterLevel } from './fair-share.js';
import type { LeaseMember } from './lease-roster.js';
import { room } from './meter.js';
import type { Roster } from './roster.js';
import { perSecond, windowEndMs, windowStartMs } from './window.js';

/** How far ahead tokens are kept for other clients. */
export const EARMARK_MS = 500;

/** A fixed window up to this long is shared out whole; a longer one is spent first come, first served. */
export const PLANNED_WINDOW_MS = 60_000;

/** Demand this many times the limit is more than chance. */
export const OVERLOAD = 1.5;

/** What a client has had counts against it for about this long, and a round of all the clients more. */
export const HISTORY_MS = 1000;
/** Keeps that round finite under a limit of zero. */
export const SLOWEST_PER_SECOND = 1e-3;

function isPlanned({ limit }: Meter): boolean {
  return algorithmOf(limit).resetsAtEdge && limit.windowMs <= PLANNED_WINDOW_MS;
}

export function fadeHistory(roster: Roster<LeaseMember>, binding: Meter, nowMs: number): void {
  const rolled = windowStartMs(binding.limit, nowMs) > roster.markMs;
  const memoryMs =
    HISTORY_MS + (1000 * roster.members.length) / Math.max(SLOWEST_PER_SECOND, perSecond(binding.limit));
  const kept = isPlanned(binding) ? Number(!rolled) : 1 / (1 + Math.max(0, nowMs - roster.markMs) / memoryMs);
  for (const member of roster.members) {
    member.had *= kept;
    if (rolled && isPlanned(binding)) member.stock = 0;
  }
}

/** The caller's part of what is left, after keeping back what the others are about to need. */
export function fairPart(
  own: LeaseMember,
  rivals: readonly LeaseMember[],
  binding: Meter,
  nowMs: number,
): number {
  const { limit } = binding;
  const left = room(binding, nowMs);
  if (left <= 0 || rivals.length === 0) return left;
  const planned = isPlanned(binding);
  // What a window has left at its end is lost to it, so nothing is kept past that.
  const endsInMs = algorithmOf(limit).hasWindows ? windowEndMs(limit, nowMs) - nowMs : EARMARK_MS;
  const aheadMs = planned ? endsInMs : Math.min(EARMARK_MS, endsInMs);
  // An overloaded window ends empty, so a light client needs a margin there for its busier moments.
  const total = rivals.reduce((sum, rival) => sum + rival.demandPerSecond, own.demandPerSecond);
  const deviations = planned && total > OVERLOAD * perSecond(limit) ? 1 : 0;
  const demands = rivals.map((rival) => {
    const perMs = Math.min(rival.demandPerSecond, perSecond(limit)) / 1000;
    const unspent = Math.max(0, rival.stock - perMs * (nowMs - rival.seenAtMs));
    const expected = perMs * aheadMs;
    const kept = Math.floor(expected + deviations * Math.sqrt(expected) - unspent);
    return { had: rival.had, wants: Math.max(rival.unmet, kept) };
  });
  const part = waterLevel([...demands, { had: own.had, wants: Number.POSITIVE_INFINITY }], left) - own.had;
  // A bucket that is kept full for others overflows, so half of it is anyone's.
  return Math.max(0, part, algorithmOf(limit).resetsAtEdge ? 0 : left - limit.capacity / 2);
}
