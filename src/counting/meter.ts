import { MAX_WINDOW_MS } from '../model/limit.js';
import { algorithmOf } from './algorithms/table.js';
import type { Meter } from './counter.js';
import { isBrief, REPORT_MS, windowEndMs } from './window.js';

/** Absorbs rounding, so that ten refills of a tenth make a whole token. */
export const EPSILON = 1e-6;

/** The same for limits in the billions, where one rounding is larger than `EPSILON`. */
export const RELATIVE_EPSILON = 1e-12;

/** The capacity that standing shares leave. A small bucket keeps one token, or nobody else could pass. */
function unshared({ limit, counter }: Meter): number {
  if (counter.aside === 0) return limit.capacity;
  const keepsOne = !algorithmOf(limit).hasWindows && isBrief(limit) && counter.aside < limit.capacity;
  return Math.max(keepsOne ? 1 : Number.NEGATIVE_INFINITY, limit.capacity - counter.aside);
}

/** Brings a counter up to a time. It never goes back, so a clock that does frees nothing. */
export function advance(meter: Meter, timeMs: number): void {
  const { limit, counter } = meter;
  if (timeMs <= counter.atMs) return;
  algorithmOf(limit).advance(meter, timeMs);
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
  return left - algorithmOf(limit).carried(meter);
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
  const capacity = unshared(meter);
  // Only the proxies' next reports can make room for it.
  if (cost > capacity) return REPORT_MS;
  return algorithmOf(meter.limit).shortfallMs(meter, cost, capacity);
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
  if (!algorithmOf(limit).hasWindows) return waitMs(meter, unshared(meter), nowMs);
  return windowEndMs(limit, counter.atMs) - nowMs;
}

/** When the counter can be forgotten; zero when it already can. */
export function expiryMs(meter: Meter, nowMs: number): number {
  const { used, adjacent, heldUntilMs, asideUntilMs } = meter.counter;
  if (used > 0 || adjacent > 0) return Math.max(algorithmOf(meter.limit).usageExpiryMs(meter), asideUntilMs);
  return Math.max(heldUntilMs > nowMs ? heldUntilMs : 0, asideUntilMs);
}
