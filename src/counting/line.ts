import { LOOK_AHEAD_MS } from '../model/turn.js';
import { algorithmOf } from './algorithms/table.js';
import type { Meter } from './counter.js';
import { advance, spend, waitMs } from './meter.js';
import { type Member, moveToBack, type Roster } from './roster.js';

/** After a pause, a window's tokens are spread over this long. */
export const RESUME_MS = 1000;

/** A turn booked for a client in its absence is still good this long after its time. */
export const COLLECT_MS = 50;

export interface TurnMember extends Member {
  /** Above zero while the client is in line for a turn beyond the look-ahead. */
  cost: number;
  /** Set once that turn has been booked for it. */
  turnAtMs: number;
}

/** One key of a booking. Its roster's mark is the end of the last pause. */
export interface Lane {
  readonly meters: readonly Meter[];
  readonly line: Roster<TurnMember>;
  /** How many of the call's descriptors draw on this key. */
  readonly weight: number;
}

export function earliestMs({ meters, line }: Lane, cost: number, nowMs: number): number {
  let timeMs = Math.max(nowMs, line.markMs);
  for (const meter of meters) {
    const { limit, counter } = meter;
    timeMs = Math.max(timeMs, nowMs + waitMs(meter, cost, nowMs));
    const isResuming = counter.atMs < line.markMs + RESUME_MS;
    if (isResuming && algorithmOf(limit).hasWindows) {
      timeMs = Math.max(timeMs, counter.atMs + (cost * Math.min(RESUME_MS, limit.windowMs)) / limit.requests);
    }
  }
  return timeMs;
}

/** A turn is a charge made at its own time. The counter moves there, so later callers queue behind it. */
export function bookAt({ meters }: Lane, cost: number, atMs: number): void {
  for (const meter of meters) {
    advance(meter, atMs);
    spend(meter, cost);
    meter.counter.heldUntilMs = Math.max(meter.counter.heldUntilMs, atMs);
  }
}

function copyOf(lane: Lane): Lane {
  return { ...lane, meters: lane.meters.map(({ limit, counter }) => ({ limit, counter: { ...counter } })) };
}

/** In line, with no turn booked for it yet. */
export function isWaiting({ cost, turnAtMs }: TurnMember): boolean {
  return cost > 0 && turnAtMs === 0;
}

/** Books for those ahead in line whose turn has come near, and returns the caller's own first time. */
export function serveLine(lane: Lane, own: TurnMember, cost: number, nowMs: number): number {
  if (own.turnAtMs + COLLECT_MS >= nowMs && own.cost >= cost) return Math.max(nowMs, own.turnAtMs);
  if (!isWaiting(own)) moveToBack(lane.line, own);
  own.turnAtMs = 0;
  let current = lane;
  for (const member of lane.line.members) {
    if (member === own) break;
    const atMs = isWaiting(member) ? earliestMs(current, member.cost, nowMs) : Number.POSITIVE_INFINITY;
    if (atMs === Number.POSITIVE_INFINITY) continue;
    // Too far to book: go on with a copy, to estimate.
    if (current === lane && atMs > nowMs + LOOK_AHEAD_MS) current = copyOf(lane);
    bookAt(current, member.cost, atMs);
    if (current === lane) member.turnAtMs = atMs;
  }
  return earliestMs(current, cost, nowMs);
}

/** Holds a key until a time. A bucket is left with one token, so that it resumes at its pace. */
export function applyPause({ meters, line }: Lane, untilMs: number): void {
  line.markMs = Math.max(line.markMs, untilMs);
  for (const member of line.members) if (member.turnAtMs < untilMs) member.turnAtMs = 0;
  for (const meter of meters) {
    const { limit, counter } = meter;
    advance(meter, untilMs);
    counter.heldUntilMs = Math.max(counter.heldUntilMs, untilMs);
    if (!algorithmOf(limit).hasWindows) counter.used = Math.max(counter.used, limit.capacity - 1);
  }
}
