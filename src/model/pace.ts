import type { Limit } from './limit.js';

/** What one limit has left for a caller that draws on it `weight` times a call. */
export interface Allowance {
  readonly limit: Limit;
  readonly weight: number;
  readonly left: number;
}

/** How fast several limits let a caller go. A daily cap does not slow it until little is left. */
export interface Pace {
  /** For now. Infinite when no limit applies. */
  readonly perSecond: number;
  /** The tokens that can be had at that rate before a slower limit binds. */
  readonly headroom: number;
  /** From then on: the slowest limit's rate. */
  readonly lastingPerSecond: number;
}
