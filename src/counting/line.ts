import { LOOK_AHEAD_MS } from '../model/turn.js';
import { algorithmOf } from './algorithms/table.js';
import type { Counter, Meter } from './counter.js';
import { advance, balance, spend, waitMs } from './meter.js';
import { type Member, moveToBack, type Roster } from './roster.js';
import { windowStartMs } from './window.js';

/** After a pause, a window's tokens are spread over this long. */
export const RESUME_MS = 1000;

/** A turn booked for a client in its absence is still good this long after its time. */
export const COLLECT_MS = 50;

/** A client that has more waiters is expected back within this long after its last turn. */
export const RETURN_MS = 200;

/** Lower priorities book only this far ahead, which leaves an urgent call most of the look-ahead for its own cost. */
export const SHORT_REACH_MS = 400;

/** They do so for this long after an urgent client was last seen. */
export const URGENCY_MEMORY_MS = 60_000;

export interface TurnMember extends Member {
  /** Above zero while the client is in line for a turn beyond the look-ahead. */
  cost: number;
  /** Set once that turn has been booked for it. */
  turnAtMs: number;
  /** Of its first waiter that has no turn. */
  priority?: number;
  /** Until then that waiter keeps lower priorities from booking. */
  backlogUntilMs?: number;
}

export interface SavedCounter extends Pick<Counter, 'atMs' | 'used' | 'adjacent' | 'heldUntilMs'> {
  readonly windowMs: number;
}

/** Its mark is the end of the last pause. */
export interface Line extends Roster<TurnMember> {
  /** The highest priority that has asked lately. */
  urgency?: { readonly priority: number; readonly untilMs: number };
  /** A pause moves the counters to its end, so lifting it needs them as they were. */
  beforePause?: { readonly markMs: number; readonly counters: readonly SavedCounter[] } | undefined;
}

/** One key of a booking. */
export interface Lane {
  readonly meters: readonly Meter[];
  readonly line: Line;
  /** How many of the call's descriptors draw on this key. */
  readonly weight: number;
  /** Its own cost for each turn, in place of the ask's costs times the weight. */
  readonly costs?: readonly number[] | undefined;
}

/**
 * When a cost fits. Tokens to spare at the counter's time can be had before the turns booked up to then,
 * for as long back as the spare covers the refill. They are charged at the counter's time all the same.
 */
function fitsAtMs(meter: Meter, cost: number, nowMs: number): number {
  const { limit, counter } = meter;
  const inOrderMs = nowMs + waitMs(meter, cost, nowMs);
  const spare = balance(meter) - cost;
  if (inOrderMs === nowMs || inOrderMs > nowMs + LOOK_AHEAD_MS || spare < 1) return inOrderMs;
  const startMs = algorithmOf(limit).hasWindows ? windowStartMs(limit, counter.atMs) : 0;
  return Math.min(inOrderMs, Math.max(startMs, counter.atMs - (spare * limit.windowMs) / limit.requests));
}

export function earliestMs({ meters, line }: Lane, cost: number, nowMs: number): number {
  let timeMs = Math.max(nowMs, line.markMs);
  for (const meter of meters) {
    const { limit, counter } = meter;
    timeMs = Math.max(timeMs, fitsAtMs(meter, cost, nowMs));
    const isResuming = counter.atMs < line.markMs + RESUME_MS;
    if (isResuming && cost > 0 && algorithmOf(limit).hasWindows) {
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

/** A replica of an earlier release records none. */
export function priorityOf(member: { readonly priority?: number }): number {
  return member.priority ?? 0;
}

export function notePriority(line: Line, priority: number, nowMs: number): void {
  if (!line.urgency || line.urgency.untilMs <= nowMs || priority >= line.urgency.priority)
    line.urgency = { priority, untilMs: nowMs + URGENCY_MEMORY_MS };
}

/** How far ahead a turn of this priority may be booked. */
export function reachMs({ line: { urgency } }: Lane, priority: number): number {
  return urgency && urgency.priority > priority ? SHORT_REACH_MS : LOOK_AHEAD_MS;
}

/** Until when more urgent clients keep the lane from this priority; zero if none does. */
export function outrankedUntilMs({ line }: Lane, own: TurnMember, priority: number, nowMs: number): number {
  let untilMs = 0;
  for (const member of line.members) {
    if (member !== own && priorityOf(member) > priority)
      untilMs = Math.max(untilMs, member.backlogUntilMs ?? 0);
  }
  return untilMs > nowMs ? untilMs : 0;
}

/** Those who wait and go before the caller, in their order. */
function waitingAhead({ members }: Line, own: TurnMember): TurnMember[] {
  const place = members.includes(own) ? members.indexOf(own) : members.length;
  const goesBefore = (member: TurnMember, index: number) =>
    priorityOf(member) > priorityOf(own) || (priorityOf(member) === priorityOf(own) && index < place);
  return members
    .filter((member, index) => isWaiting(member) && goesBefore(member, index))
    .sort((a, b) => priorityOf(b) - priorityOf(a));
}

/** Books for those ahead in line whose turn has come near, and returns the caller's own first time. */
export function serveLine(lane: Lane, own: TurnMember, cost: number, nowMs: number): number {
  if (own.turnAtMs + COLLECT_MS >= nowMs && own.cost >= cost) return Math.max(nowMs, own.turnAtMs);
  if (!isWaiting(own)) moveToBack(lane.line, own);
  own.turnAtMs = 0;
  let current = lane;
  let level: number | undefined;
  for (const member of waitingAhead(lane.line, own)) {
    if (priorityOf(member) !== level && outrankedUntilMs(lane, own, priorityOf(member), nowMs) > 0) break;
    level = priorityOf(member);
    const atMs = earliestMs(current, member.cost, nowMs);
    if (atMs === Number.POSITIVE_INFINITY) continue;
    // Too far to book: go on with a copy, to estimate.
    if (current === lane && atMs > nowMs + reachMs(lane, level)) current = copyOf(lane);
    bookAt(current, member.cost, atMs);
    if (current === lane) member.turnAtMs = atMs;
    member.backlogUntilMs = atMs + RETURN_MS;
  }
  return earliestMs(current, cost, nowMs);
}
