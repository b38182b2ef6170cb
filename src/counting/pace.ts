import type { Limit } from '../model/limit.js';
import { balance, isBrief, type Meter, perSecond } from './meter.js';

/** What a long limit has left counts as a rate over this long. */
export const PACE_MS = 10_000;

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

export function allowancesOf(meters: readonly Meter[], weight = 1): Allowance[] {
  return meters.map((meter) => ({
    limit: meter.limit,
    weight,
    left: Math.max(0, Math.floor(balance(meter))),
  }));
}

export function rateForNow({ limit, weight, left }: Allowance): number {
  return Math.max(perSecond(limit), isBrief(limit) ? 0 : (left * 1000) / PACE_MS) / weight;
}

export function paceOf(allowances: readonly Allowance[]): Pace {
  const average = ({ limit, weight }: Allowance) => perSecond(limit) / weight;
  const averages = allowances.map(average);
  const lastingPerSecond = Math.min(...averages);
  const rate = Math.min(Math.max(lastingPerSecond, ...averages), ...allowances.map(rateForNow));
  const slower = allowances.filter((allowance) => average(allowance) < rate);
  const headroom = slower.length > 0 ? Math.min(...slower.map(({ left, weight }) => left / weight)) : 0;
  return { perSecond: rate, headroom, lastingPerSecond };
}

export function steadyPace(rate: number): Pace {
  return { perSecond: rate, headroom: 0, lastingPerSecond: rate };
}
