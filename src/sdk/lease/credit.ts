import { algorithmOf } from '../../counting/algorithms/table.js';
import { BRIEF_MS } from '../../counting/window.js';
import type { Demand } from './demand.js';
import { hasRenewed, roundTripMsOf, windowMsOf } from './last-lease.js';
import { isBusy } from './lease-size.js';
import type { LastLease } from './policy.js';

/** A light process asks for at most this much of an equal part of the rate. */
const LIGHT_FRACTION = 1 / 2;
/** It takes this many recent requests to show that a process is light, and not merely new. */
const LIGHT_REQUESTS = 2;
/** A lease that is older says too little of the others. */
const LIGHT_LEASE_MS = 1000;
/** An equal part that is smaller than this cannot be told from chance. */
const SMALLEST_PART = 16;

/** A share says little once demand is this many times what it was given for. */
const OUTGROWN = 4;

function hasOutgrown(demand: Demand, { demandPerSecond = 0 }: LastLease): boolean {
  return isBusy(demand) && 1000 * demand.perMs > OUTGROWN * demandPerSecond;
}

export interface Borrower {
  /** The processes that may be borrowing at once. */
  readonly parts: number;
  readonly demand: Demand;
  readonly hearsNews: boolean;
}

/** Its part of what the server would probably lease by now. */
export function creditOn(lease: LastLease, { parts, demand, hearsNews }: Borrower, nowMs: number): number {
  const { capacity, spare, need, perSecond } = lease;
  const { hasWindows, resetsAtEdge } = algorithmOf(lease);
  if (resetsAtEdge) return (hasRenewed(lease, nowMs) ? capacity : spare) / parts;
  const sinceRetryMs = nowMs - lease.sentAtMs - lease.retryMs;
  if (sinceRetryMs < 0) return 0;
  const rate = Math.max(lease.sharePerSecond, perSecond / lease.clients);
  // Every client may borrow the token that falls due. A bucket makes up for that; a window needs news to stop it.
  const mayTakeDue = !hasWindows || spare >= need || (hearsNews && !isBusy(demand));
  const due = mayTakeDue ? Math.min(need, capacity) : 0;
  const accrued =
    Math.max(spare / parts, due) + ((hasOutgrown(demand, lease) ? perSecond : rate) * sinceRetryMs) / 1000;
  // A bucket smaller than a round trip's refill could otherwise never reach its rate.
  const inTransit = (rate * Math.min(1000, 2 * roundTripMsOf(lease))) / 1000;
  return Math.min(accrued, Math.max(capacity / parts, inTransit));
}

/** No next window makes up for what is borrowed in a pause, or against a longer limit in a list. */
function isShortOnlyForNow(lease: LastLease): boolean {
  return lease.limit === lease.capacity && lease.retryMs <= Math.ceil(windowMsOf(lease));
}

/**
 * A heavy process can empty a short window before the others have shown their demand. A light one goes on
 * regardless, within half of an equal part, and the next window takes that from the heavy one.
 */
export function isLight(demand: Demand, lease: LastLease, nowMs: number): boolean {
  const equalPerSecond = lease.perSecond / lease.clients;
  return (
    algorithmOf(lease).hasWindows &&
    windowMsOf(lease) <= BRIEF_MS &&
    isShortOnlyForNow(lease) &&
    lease.clients > 1 &&
    equalPerSecond >= SMALLEST_PART &&
    nowMs - lease.receivedAtMs < LIGHT_LEASE_MS &&
    demand.requests >= LIGHT_REQUESTS &&
    1000 * demand.perMs <= LIGHT_FRACTION * equalPerSecond
  );
}
