import { type Cost, isList, tokensOn } from '../model/cost.js';
import type { LanePace, PacedBooking } from '../model/service.js';

const FIRST_DESCRIPTOR = [0];

/** Whether a booking came from a server that knows lists of costs and settlements. */
export function isItemised({ lanes }: PacedBooking): boolean {
  return lanes.length > 0;
}

/** The paces to measure a cost against. The booking's own figures serve for one that is the same for all. */
export function pacesFor(cost: Cost, booking: PacedBooking): readonly LanePace[] {
  if (isList(cost)) return booking.lanes;
  const { capacity, atOnce, perSecond, headroom, lastingPerSecond } = booking;
  return [{ descriptors: FIRST_DESCRIPTOR, capacity, atOnce, perSecond, headroom, lastingPerSecond }];
}

/** How long the limits take to earn what a cost leaves of their bursts. */
export function slackMs(cost: Cost, booking: PacedBooking): number {
  const timesMs = pacesFor(cost, booking)
    .filter(({ perSecond }) => perSecond > 0 && perSecond < Number.POSITIVE_INFINITY)
    .map(
      ({ descriptors, capacity, perSecond }) => ((capacity - tokensOn(cost, descriptors)) * 1000) / perSecond,
    );
  return Math.min(...timesMs);
}

/** How long the limits take to earn a cost; zero when none applies. */
export function earningMs(cost: Cost, booking: PacedBooking, { fromFull = false } = {}): number {
  let longestMs = 0;
  for (const { descriptors, atOnce, perSecond } of pacesFor(cost, booking)) {
    const tokens = tokensOn(cost, descriptors) - (fromFull ? atOnce : 0);
    if (tokens > 0) longestMs = Math.max(longestMs, (tokens * 1000) / perSecond);
  }
  return longestMs;
}
