import { algorithmOf } from './algorithms/table.js';
import type { Meter } from './counter.js';
import { waterLevel } from './fair-share.js';
import type { LeaseMember, LeaseRoster } from './lease-roster.js';
import { room } from './meter.js';
import { perSecond, windowEndMs, windowStartMs } from './window.js';

/** How far ahead tokens are kept for other clients. */
export const EARMARK_MS = 500;
/** A fixed window up to this long is shared out whole; a longer one is spent first come, first served. */
export const PLANNED_WINDOW_MS = 60_000;
/** Any other limit is contended for this long after a client went short: the life of a lease. */
export const CONTENDED_MS = 2000;
/** What a client has had counts against it for about this long, and a round of all the clients more. */
export const HISTORY_MS = 1000;
/** Keeps that round finite under a limit of zero. */
export const SLOWEST_PER_SECOND = 1e-3;

/**
 * Among equals, one is ahead by chance: by two standard deviations, and at most this. Holding it back would
 * keep tokens for requests that may not come before the window ends.
 */
export const MOST_BY_CHANCE = 8;

/** The other clients that compete for a counter. */
export interface Rivals {
  readonly members: readonly LeaseMember[];
  /** How many of the fleet each of them stands for. Above one only in a crowd. */
  readonly weight: number;
}

function isPlanned({ limit }: Meter): boolean {
  return algorithmOf(limit).resetsAtEdge && limit.windowMs <= PLANNED_WINDOW_MS;
}

export function fadeHistory(
  roster: LeaseRoster,
  { binding, clients }: { binding: Meter; clients: number },
  nowMs: number,
): void {
  const rolled = windowStartMs(binding.limit, nowMs) > roster.markMs;
  const memoryMs = HISTORY_MS + (1000 * clients) / Math.max(SLOWEST_PER_SECOND, perSecond(binding.limit));
  const kept = isPlanned(binding) ? Number(!rolled) : 1 / (1 + Math.max(0, nowMs - roster.markMs) / memoryMs);
  for (const member of roster.members) {
    member.had *= kept;
    if (rolled && isPlanned(binding)) member.stock = 0;
  }
}

/** Nothing is kept back for anyone until tokens have run out, and then only for as long as they keep doing so. */
export function isContended({ shortAtMs }: LeaseRoster, binding: Meter, nowMs: number): boolean {
  const { limit } = binding;
  const sinceMs = isPlanned(binding) ? windowStartMs(limit, nowMs) - limit.windowMs : nowMs - CONTENDED_MS;
  return shortAtMs !== undefined && shortAtMs >= sinceMs;
}

/** What a rival is about to need beyond what it holds. Its demand is trusted for as long again as it has lasted. */
function needOf(rival: LeaseMember, { limit }: Meter, aheadMs: number, nowMs: number): number {
  const busyMs = rival.seenAtMs - (rival.busySinceMs ?? rival.seenAtMs);
  const perMs = Math.min(rival.demandPerSecond, perSecond(limit)) / 1000;
  const unspent = Math.max(0, rival.stock - perMs * (nowMs - rival.seenAtMs));
  return Math.max(busyMs > 0 ? rival.unmet : 0, Math.floor(perMs * Math.min(aheadMs, busyMs) - unspent));
}

/** The caller's part of what is left, after keeping back what its rivals are about to need. */
export function fairPart(own: LeaseMember, rivals: Rivals, binding: Meter, nowMs: number): number {
  const { limit } = binding;
  const left = room(binding, nowMs);
  if (left <= 0 || rivals.members.length === 0) return left;
  // What a window has left at its end is lost to it, so nothing is kept past that.
  const endsInMs = algorithmOf(limit).hasWindows ? windowEndMs(limit, nowMs) - nowMs : EARMARK_MS;
  const aheadMs = isPlanned(binding) ? endsInMs : Math.min(EARMARK_MS, endsInMs);
  const demands = rivals.members.map((rival) => ({
    had: rival.had,
    wants: needOf(rival, binding, aheadMs, nowMs),
  }));
  const had = isPlanned(binding) ? own.had - Math.min(MOST_BY_CHANCE, 2 * Math.sqrt(own.had)) : own.had;
  const level = waterLevel([...demands, { had, wants: Number.POSITIVE_INFINITY }], left / rivals.weight);
  const kept = demands.reduce((sum, rival) => sum + Math.max(0, Math.min(rival.wants, level - rival.had)), 0);
  // A bucket that is kept full for others overflows, so half of it is anyone's.
  const anyones = algorithmOf(limit).resetsAtEdge ? 0 : left - limit.capacity / 2;
  return Math.max(0, level > had ? left - kept * rivals.weight : 0, anyones);
}
