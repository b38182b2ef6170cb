import { seededRandom } from '../arrivals.js';
import type { TraceRequest } from '../replay.js';

/** A log is written as requests end. One that lasted longer than this many others comes too late. */
export const REORDER_REQUESTS = 100_000;

/** Ties are broken too, so that the order of the lines plays no part. */
function compare(a: TraceRequest, b: TraceRequest): number {
  return a.timeMs - b.timeMs || (a.key === b.key ? a.cost - b.cost : a.key < b.key ? -1 : 1);
}

/** Puts requests in order of time, and holds a bounded number of them to do so. */
export class TimeOrder {
  /** Requests that came after later ones had left. */
  late = 0;
  /** Whether the times are whole seconds, and the requests of each are spread over it. */
  spreads = false;
  readonly #maySpread: boolean;
  readonly #depth: number;
  // The traffic stays the same whatever seed deals it.
  readonly #random = seededRandom(-1);
  #held: TraceRequest[] = [];
  #releasedToMs: number | undefined;

  constructor({ spread = true, depth = REORDER_REQUESTS }: { spread?: boolean | undefined; depth?: number }) {
    this.#maySpread = spread;
    this.#depth = depth;
  }

  /** Returns the requests whose turn has come. */
  add(requests: readonly TraceRequest[], isLast = false): TraceRequest[] {
    for (const request of requests) {
      if (request.timeMs < (this.#releasedToMs ?? 0)) this.late++;
      this.#held.push(request);
    }
    if (!isLast && this.#held.length < 2 * this.#depth) return [];
    const sorted = this.#held.sort(compare);
    if (this.#releasedToMs === undefined)
      this.spreads = this.#maySpread && sorted.every(({ timeMs }) => timeMs % 1000 === 0);
    // The requests of one moment leave together, unless there are too many to hold.
    const keptFromMs = sorted.at(-this.#depth)?.timeMs;
    const count = isLast
      ? sorted.length
      : sorted.findIndex(({ timeMs }) => timeMs === keptFromMs) || this.#depth;
    const released = sorted.slice(0, count);
    this.#held = sorted.slice(count);
    this.#releasedToMs = Math.max(this.#releasedToMs ?? 0, released.at(-1)?.timeMs ?? 0);
    return this.spreads ? this.#spread(released) : released;
  }

  /** Played at one instant, a second's requests would be a burst that never happened. */
  #spread(sorted: readonly TraceRequest[]): TraceRequest[] {
    const spread: TraceRequest[] = [];
    for (let start = 0, end = 0; start < sorted.length; start = end) {
      const { timeMs } = sorted[start] as TraceRequest;
      while (sorted[end]?.timeMs === timeMs) end++;
      const gapMs = timeMs % 1000 === 0 ? 1000 / (end - start) : 0;
      const shuffled = sorted
        .slice(start, end)
        .map((request) => ({ request, place: this.#random() }))
        .sort((a, b) => a.place - b.place);
      for (const [index, { request }] of shuffled.entries())
        spread.push({ ...request, timeMs: timeMs + Math.floor(index * gapMs) });
    }
    return spread;
  }
}
