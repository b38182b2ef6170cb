import { type Limit, MAX_WINDOW_MS } from '../model/limit.js';

/** One key's usage. It is kept in tokens, so it still means the same when the limit changes. */
export interface Counter {
  /** The time that the other fields describe. It is in the future while turns are booked ahead. */
  atMs: number;
  used: number;
  /** Sliding window: the last window's usage. Fixed window: credit owed to the next window. */
  adjacent: number;
  /** Nothing is free before this time: it is booked, or paused. */
  heldUntilMs: number;
  /** The part of the capacity that proxies hold as standing shares, which nobody else may have. */
  aside: number;
  /** Zero when no share stands. */
  asideUntilMs: number;
  /** What other callers have asked for while shares stood, so that they can be left their part. */
  asked: number;
}

/** A counter, read against a limit. The Redis scripts mirror every function here. */
export interface Meter {
  readonly limit: Limit;
  readonly counter: Counter;
}

/** Absorbs rounding, so that ten refills of a tenth make a whole token. */
export const EPSILON = 1e-6;
/** The same for limits in the billions, where one rounding is larger than `EPSILON`. */
export const RELATIVE_EPSILON = 1e-12;

export function emptyCounter(): Counter {
  return { atMs: 0, used: 0, adjacent: 0, heldUntilMs: 0, aside: 0, asideUntilMs: 0, asked: 0 };
}

/** Envoy reports its usage this often, whatever its config says. */
export const REPORT_MS = 5000;

/**
 * A short window, or a bucket that soon fills. Reports come too late to be charged to it, so a share
 * of it is a part of its rate.
 */
export function isBrief({ algorithm, windowMs, capacity, requests }: Limit): boolean {
  const fillsSoon = algorithm === 'token_bucket' && capacity * windowMs < 2 * REPORT_MS * requests;
  return fillsSoon || windowMs <= 2 * REPORT_MS;
}

/** The capacity that standing shares leave. A small bucket keeps one token, or nobody else could pass. */
function unshared({ limit, counter }: Meter): number {
  if (counter.aside === 0) return limit.capacity;
  const keepsOne = limit.algorithm === 'token_bucket' && isBrief(limit) && counter.aside < limit.capacity;
  return Math.max(keepsOne ? 1 : Number.NEGATIVE_INFINITY, limit.capacity - counter.aside);
}

/** A bucket's refill in one window, less what standing shares take of it. */
function refill({ limit, counter }: Meter): number {
  if (counter.aside === 0 || !isBrief(limit)) return limit.requests;
  return limit.requests * Math.max(0, 1 - counter.aside / limit.capacity);
}

function monthStartMs(timeMs: number, monthsAhead: number): number {
  const date = new Date(timeMs);
  return Date.UTC(date.getUTCFullYear(), date.getUTCMonth() + monthsAhead);
}

export function windowStartMs(limit: Limit, timeMs: number): number {
  return limit.calendarMonth ? monthStartMs(timeMs, 0) : Math.floor(timeMs / limit.windowMs) * limit.windowMs;
}

export function windowEndMs(limit: Limit, timeMs: number): number {
  return limit.calendarMonth ? monthStartMs(timeMs, 1) : windowStartMs(limit, timeMs) + limit.windowMs;
}

/** Brings a counter up to a time. It never goes back, so a clock that does frees nothing. */
export function advance(meter: Meter, timeMs: number): void {
  const { limit, counter } = meter;
  if (timeMs <= counter.atMs) return;
  if (limit.algorithm === 'token_bucket') {
    counter.used = Math.max(0, counter.used - ((timeMs - counter.atMs) * refill(meter)) / limit.windowMs);
  } else {
    const startMs = windowStartMs(limit, timeMs);
    if (counter.atMs < startMs) {
      const follows = windowEndMs(limit, counter.atMs) === startMs;
      const sliding = limit.algorithm === 'sliding_window';
      const { used, adjacent } = counter;
      counter.used = follows && !sliding ? adjacent : 0;
      counter.adjacent = follows && sliding ? used : 0;
    }
  }
  counter.atMs = timeMs;
  if (counter.asideUntilMs > 0 && timeMs >= counter.asideUntilMs)
    Object.assign(counter, { aside: 0, asideUntilMs: 0, asked: 0 });
}

/** Notes demand from a caller that holds no standing share. */
export function noteAsked({ counter }: Meter, tokens: number): void {
  if (counter.asideUntilMs > 0 && tokens > 0) counter.asked += tokens;
}

/** Tokens left at the counter's own time; negative when overdrawn. */
export function balance(meter: Meter): number {
  const { limit, counter } = meter;
  const left = unshared(meter) - counter.used + (EPSILON + limit.capacity * RELATIVE_EPSILON);
  if (limit.algorithm !== 'sliding_window') return left;
  return left - (counter.adjacent * (windowEndMs(limit, counter.atMs) - counter.atMs)) / limit.windowMs;
}

/** Tokens that can be had now. A held counter is negative, so that even a look finds it over. */
export function room(meter: Meter, nowMs: number): number {
  return meter.counter.heldUntilMs > nowMs ? Math.min(-1, balance(meter)) : balance(meter);
}

/** Adds to the usage, or takes from it down to zero. */
export function spend({ counter }: Meter, tokens: number): void {
  counter.used = Math.min(Number.MAX_SAFE_INTEGER, Math.max(0, counter.used + tokens));
}

/** From the counter's own time until a cost fits, given that it can. */
function shortfallMs(meter: Meter, cost: number): number {
  if (balance(meter) >= cost) return 0;
  const { limit, counter } = meter;
  const capacity = unshared(meter);
  // Only the proxies' next reports can make room for it.
  if (cost > capacity) return REPORT_MS;
  const excess = counter.used + cost - capacity;
  if (limit.algorithm === 'token_bucket') {
    return refill(meter) > 0 ? (excess * limit.windowMs) / refill(meter) : limit.windowMs;
  }
  const endMs = windowEndMs(limit, counter.atMs);
  if (limit.algorithm === 'fixed_window') {
    return (counter.adjacent + cost > capacity ? windowEndMs(limit, endMs) : endMs) - counter.atMs;
  }
  const fadeMs = (excess * limit.windowMs) / (excess > 0 ? counter.used : counter.adjacent);
  return endMs - counter.atMs + fadeMs;
}

/** How long until a cost fits if nobody else spends; infinite when it never can. */
export function waitMs(meter: Meter, cost: number, nowMs: number): number {
  if (cost > meter.limit.capacity) return Number.POSITIVE_INFINITY;
  const shortMs = shortfallMs(meter, cost);
  const { atMs, heldUntilMs } = meter.counter;
  return shortMs > 0 ? Math.min(MAX_WINDOW_MS, atMs - nowMs + shortMs) : Math.max(0, heldUntilMs - nowMs);
}

/** How long until the window ends, or the bucket is full. */
export function renewalMs(meter: Meter, nowMs: number): number {
  const { limit, counter } = meter;
  if (limit.algorithm === 'token_bucket') return waitMs(meter, unshared(meter), nowMs);
  return windowEndMs(limit, counter.atMs) - nowMs;
}

/** When the counter can be forgotten; zero when it already can. */
export function expiryMs(meter: Meter, nowMs: number): number {
  return Math.max(usageExpiryMs(meter, nowMs), meter.counter.asideUntilMs);
}

function usageExpiryMs({ limit, counter }: Meter, nowMs: number): number {
  if (counter.used === 0 && counter.adjacent === 0) {
    return counter.heldUntilMs > nowMs ? counter.heldUntilMs : 0;
  }
  if (limit.algorithm === 'token_bucket') {
    const drainMs = limit.requests > 0 ? (counter.used * limit.windowMs) / limit.requests : 0;
    // At least a window, so that usage outlives a change to a slower rate.
    return counter.atMs + Math.min(MAX_WINDOW_MS, Math.max(limit.windowMs, drainMs));
  }
  const endMs = windowEndMs(limit, counter.atMs);
  const reachesNext = limit.algorithm === 'sliding_window' ? counter.used > 0 : counter.adjacent > 0;
  return reachesNext ? windowEndMs(limit, endMs) : endMs;
}

export function perSecond(limit: Limit): number {
  return (limit.requests * 1000) / limit.windowMs;
}
