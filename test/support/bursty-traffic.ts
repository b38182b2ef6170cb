// Traffic with the shape of a real access log, from a seed.
import { seededRandom } from '../../src/sim/arrivals.js';
import type { TraceRequest } from '../../src/sim/replay.js';

export interface BurstyOptions {
  readonly seed?: number;
  /** How many there are, exactly. */
  readonly requests?: number;
  readonly callers?: number;
  readonly durationMs?: number;
  /** The caller of rank n is picked in proportion to 1 / n ** skew. Zero makes all alike. */
  readonly skew?: number;
  /** The most requests in one burst. Half of all bursts are a single request. */
  readonly longestBurst?: number;
  /** The usual time between the requests of a burst. Each burst is up to four times faster or slower. */
  readonly gapMs?: number;
  /** Costs run from 1 to this, and small ones are the most common. */
  readonly maxCost?: number;
}

/** A few callers send most requests, and each sends in bursts with silence between. In order of time. */
export function burstyTraffic({
  seed = 1,
  requests = 5000,
  callers = 300,
  durationMs = 20_000,
  skew = 1,
  longestBurst = 60,
  gapMs = 40,
  maxCost = 1,
}: BurstyOptions = {}): TraceRequest[] {
  // The replay deals requests from the same seed, and the two must not move in step.
  const random = seededRandom(Math.floor(seededRandom(seed)() * 2 ** 32));
  let total = 0;
  const shares = Array.from({ length: callers }, (_, rank) => {
    total += (rank + 1) ** -skew;
    return total;
  });
  const traffic: TraceRequest[] = [];
  while (traffic.length < requests) {
    const pick = random() * total;
    const key = `caller-${shares.findIndex((share) => share >= pick)}`;
    const length = Math.min(Math.floor(1 / (1 - random())), longestBurst, requests - traffic.length);
    const meanGapMs = gapMs * 4 ** (2 * random() - 1);
    let timeMs = random() * durationMs;
    for (let sent = 0; sent < length && timeMs < durationMs; sent++) {
      traffic.push({ timeMs: Math.floor(timeMs), key, cost: Math.ceil(maxCost ** random()) });
      timeMs -= Math.log(1 - random()) * meanGapMs;
    }
  }
  return traffic.sort((a, b) => a.timeMs - b.timeMs);
}
