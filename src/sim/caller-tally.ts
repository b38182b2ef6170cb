import type { TraceRequest } from './replay.js';
import type { Ruling } from './window-ledger.js';

/** About 40 MB. A trace may have a new caller on every line. */
const MAX_CALLERS = 200_000;

export interface Caller {
  readonly key: string;
  readonly requests: number;
  /** By the central limiter. */
  readonly refused: number;
  readonly refusedByFleet: number;
  /** The most cost that it asked for in one window. */
  readonly peak: number;
}

type Tally = { -readonly [Field in keyof Caller]: Caller[Field] } & { window: number; asked: number };

export interface Callers {
  readonly count: number;
  /** How many the central limiter refused at least once. */
  readonly refused: number;
  /** How often a caller was dropped for lack of room. Above zero, the figures are lower bounds. */
  readonly forgotten: number;
  readonly mostRefused: readonly Caller[];
}

function mostRefusedFirst(a: Tally, b: Tally): number {
  return b.refused - a.refused || b.refusedByFleet - a.refusedByFleet || b.requests - a.requests;
}

/** What each caller of a trace asked for, and was refused. */
export class CallerTally {
  readonly #windowMs: number;
  readonly #maxCallers: number;
  readonly #tallies = new Map<string, Tally>();
  #forgotten = 0;

  constructor(windowMs: number, maxCallers = MAX_CALLERS) {
    this.#windowMs = windowMs;
    this.#maxCallers = maxCallers;
  }

  /** Takes rulings in order of time. */
  record({ key, timeMs, cost, exact, admitted }: TraceRequest & Ruling): void {
    const tally = this.#tallies.get(key) ?? this.#add(key);
    const window = Math.floor(timeMs / this.#windowMs);
    tally.asked = cost + (window === tally.window ? tally.asked : 0);
    tally.window = window;
    tally.peak = Math.max(tally.peak, tally.asked);
    tally.requests++;
    if (!exact) tally.refused++;
    if (!admitted) tally.refusedByFleet++;
  }

  summary(listed: number): Callers {
    const refused = [...this.#tallies.values()].filter((tally) => tally.refused + tally.refusedByFleet > 0);
    return {
      count: this.#forgotten > 0 ? this.#maxCallers : this.#tallies.size,
      refused: refused.filter((tally) => tally.refused > 0).length,
      forgotten: this.#forgotten,
      mostRefused: refused
        .sort(mostRefusedFirst)
        .slice(0, listed)
        .map(({ window, asked, ...caller }) => caller),
    };
  }

  #add(key: string): Tally {
    if (this.#tallies.size >= this.#maxCallers) {
      const quieter = [...this.#tallies.values()].sort(mostRefusedFirst).slice(this.#maxCallers >> 1);
      for (const tally of quieter) this.#tallies.delete(tally.key);
      this.#forgotten += quieter.length;
    }
    const tally = { key, requests: 0, refused: 0, refusedByFleet: 0, peak: 0, window: 0, asked: 0 };
    this.#tallies.set(key, tally);
    return tally;
  }
}
