import { type Refund, SETTLEMENT_MEMORY_MS, type Settled, type Settlement } from '../model/settlement.js';
import { algorithmOf } from './algorithms/table.js';
import type { Meter } from './counter.js';
import { isWaiting, type Lane } from './line.js';
import { advance, spend } from './meter.js';
import { enrol, type Member, type Roster } from './roster.js';
import { windowEndMs, windowStartMs } from './window.js';

export interface SettlementMember extends Member {
  sequence: number;
}

/** The roster's mark is the time until which a settlement that found no place in it may be repeated. */
function isNew(ask: Settlement<number>, roster: Roster<SettlementMember>, nowMs: number): boolean {
  const own = enrol(roster, { client: ask.client, untilMs: 0, sequence: 0 });
  const mayBeUnrecorded = ask.repeated && own.sequence === 0 && roster.markMs > nowMs;
  const isLater = ask.sequence > own.sequence;
  own.sequence = Math.max(own.sequence, ask.sequence);
  own.untilMs = nowMs + SETTLEMENT_MEMORY_MS;
  if (!roster.members.includes(own)) roster.markMs = own.untilMs;
  return isLater && !mayBeUnrecorded;
}

/** Enough that poor estimates cannot beat a limit, while one absurd cost does not close a key for good. */
export const MAX_OWING_WINDOWS = 10;

/** A counter can owe only its next window, so one that owes more is moved on past those that it has spent. */
function carryOn(meter: Meter, nowMs: number): void {
  const { limit, counter } = meter;
  const latestMs = nowMs + (MAX_OWING_WINDOWS - 2) * limit.windowMs;
  while (counter.adjacent > limit.capacity && counter.atMs <= latestMs) {
    advance(meter, windowEndMs(limit, counter.atMs));
    counter.adjacent = counter.used - limit.capacity;
    counter.heldUntilMs = counter.atMs;
  }
}

/** A window that starts from zero would forgive an overdraft, so the next one owes it. */
function adjust(meter: Meter, tokens: number): void {
  const { limit, counter } = meter;
  const overdraft = Math.max(0, counter.used - limit.capacity);
  spend(meter, tokens);
  if (algorithmOf(limit).resetsAtEdge)
    counter.adjacent = Math.max(0, counter.adjacent + Math.max(0, counter.used - limit.capacity) - overdraft);
}

function refundToWindow(meter: Meter, { turnAtMs, tokens }: Refund<number>): void {
  const { limit, counter } = meter;
  const startMs = windowStartMs(limit, counter.atMs);
  if (windowStartMs(limit, turnAtMs) === startMs) adjust(meter, -tokens);
  else if (!algorithmOf(limit).resetsAtEdge && windowEndMs(limit, turnAtMs) === startMs)
    counter.adjacent = Math.max(0, counter.adjacent - tokens);
}

function refundToBucket(meter: Meter, { turnAtMs, tokens, unused }: Refund<number>, nowMs: number): void {
  const { limit, counter } = meter;
  // What has been refilled since an unused turn may be booked again, and would then go out in a bunch.
  const refilled = (Math.max(0, counter.atMs - turnAtMs) * limit.requests) / limit.windowMs;
  // A bucket's window is its unit, or the time that it takes to fill if that is longer.
  const ageMs = nowMs - turnAtMs;
  const isInWindow = ageMs <= limit.windowMs || ageMs * limit.requests <= limit.capacity * limit.windowMs;
  if (unused) spend(meter, -Math.max(0, tokens - refilled));
  else if (isInWindow) spend(meter, -tokens);
}

/** Charges the extra even past the limit, and gives each refund to the window that it came from. */
export function applySettlement(
  ask: Settlement<number>,
  { meters, line }: Lane,
  roster: Roster<SettlementMember>,
  nowMs: number,
): Settled {
  const applied = isNew(ask, roster, nowMs);
  for (const meter of applied ? meters : []) {
    adjust(meter, ask.extra);
    for (const refund of ask.refunds) {
      if (algorithmOf(meter.limit).hasWindows) refundToWindow(meter, refund);
      // A paused bucket must start again with one token.
      else if (line.markMs <= nowMs) refundToBucket(meter, refund, nowMs);
    }
    if (algorithmOf(meter.limit).resetsAtEdge) carryOn(meter, nowMs);
  }
  const othersMayGo =
    applied && ask.refunds.length > 0 && line.markMs <= nowMs && line.members.some(isWaiting);
  return { applied, othersMayGo, clients: roster.members.length };
}
