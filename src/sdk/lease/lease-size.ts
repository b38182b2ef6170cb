import { algorithmOf } from '../../counting/algorithms/table.js';
import type { Demand } from './demand.js';
import { hasRenewed, nextEdgeMs, roundTripMsOf } from './last-lease.js';
import type { LastLease } from './policy.js';

/** A lease covers this much demand, on top of the round trip. */
export const HORIZON_MS = 500;
/** What a window has leased is stranded if demand moves, so a busy key leases less of it. */
const WINDOW_HORIZON_MS = 250;
/** But never so little that a call brings fewer requests' worth than this. */
const WORTH_A_CALL = 12;
/** A spell of requests is not trusted to go on for longer than this many times its age. */
const SPELL_TRUST = 2;
/** Fewer recent requests than this are chance, and nothing is leased ahead for them. */
const FEWEST_REQUESTS = 3;
/** From this many on, a process is sure to spend its share of the rate, however scarce tokens are. */
const BUSY_REQUESTS = 8;
/** Of its part of what is left, any other takes this much at a time, so that the last tokens are not hoarded. */
const HOARD_FRACTION = 1 / 2;
/** A smaller lease saves no more calls than giving it back would cost. */
const SMALLEST_REQUESTS = 1.5;
/** A share this many times the demand shows that the fleet wants less than the limit. */
const SLACK = 1.1;
/**
 * What a pool holds when its fixed window ends is lost. Near that edge a lease allows for chance, in standard
 * deviations: upwards where there is slack, to save a last small call, and otherwise downwards.
 */
const EDGE_DEVIATIONS = { slack: 1, scarce: -1.5 };

export function isBusy(demand: Demand): boolean {
  return demand.requests >= BUSY_REQUESTS;
}

function horizonMsOf({ perMs, meanCost, spellMs }: Demand, lease: LastLease): number {
  const shortestMs = algorithmOf(lease).hasWindows ? WINDOW_HORIZON_MS : HORIZON_MS;
  const worthMs = Math.max(shortestMs, (WORTH_A_CALL * meanCost) / perMs);
  return Math.min(HORIZON_MS, worthMs, SPELL_TRUST * spellMs) + roundTripMsOf(lease);
}

function edgeMargin({ perMs, meanCost }: Demand, lease: LastLease, coverMs: number): number {
  const hasSlack = lease.sharePerSecond > SLACK * (lease.demandPerSecond ?? 0);
  if (hasSlack) return EDGE_DEVIATIONS.slack * Math.sqrt(perMs * coverMs * meanCost);
  // In the last round trips a second call would come too late, so nothing is left to one.
  return (
    EDGE_DEVIATIONS.scarce * Math.sqrt(perMs * Math.max(0, coverMs - 2 * roundTripMsOf(lease)) * meanCost)
  );
}

/** How many tokens a pool should have after a refill: what this process is likely to spend within the lease. */
export function leaseSize(demand: Demand, lease: LastLease, nowMs: number): number {
  if (demand.requests < FEWEST_REQUESTS) return 0;
  const { resetsAtEdge } = algorithmOf(lease);
  const horizonMs = horizonMsOf(demand, lease);
  const lifeMs = resetsAtEdge ? nextEdgeMs(lease, nowMs) - nowMs : lease.lifeMs;
  const coverMs = Math.min(horizonMs, lifeMs);
  const likely = demand.perMs * coverMs;
  const isNearEdge = resetsAtEdge && lifeMs <= horizonMs + WINDOW_HORIZON_MS;
  const wanted = likely + (isNearEdge ? edgeMargin(demand, lease, coverMs) : 0);

  const left = hasRenewed(lease, nowMs) ? lease.capacity : lease.remaining;
  const affordable = Math.max(
    (HOARD_FRACTION * left) / lease.clients,
    isBusy(demand) ? Math.min(likely, lease.perSecond) : 0,
  );
  const size = Math.floor(Math.min(wanted, affordable));
  return size >= SMALLEST_REQUESTS * demand.meanCost ? size : 0;
}
