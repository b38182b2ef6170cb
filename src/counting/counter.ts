import type { Limit } from '../model/limit.js';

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

/** A counter, read against a limit. */
export interface Meter {
  readonly limit: Limit;
  readonly counter: Counter;
}

export function emptyCounter(): Counter {
  return { atMs: 0, used: 0, adjacent: 0, heldUntilMs: 0, aside: 0, asideUntilMs: 0, asked: 0 };
}
