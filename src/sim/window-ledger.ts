import { algorithmOf } from '../counting/algorithms/table.js';
import { DEFAULT_MAX_KEYS } from '../store/defaults.js';
import type { SimulatedLimit } from './simulated-server.js';

/** What became of one request, under the central limiter and in the fleet. */
export interface Ruling {
  readonly timeMs: number;
  readonly cost: number;
  readonly exact: boolean;
  readonly admitted: boolean;
}

interface KeyWindow {
  /** The number of the key's latest window, the cost asked for in it, and what each side admitted. */
  window: number;
  asked: number;
  exact: number;
  admitted: number;
  exactRefusedAtMs: number;
  /** The times of the fleet's refusals that a refusal by the central limiter may yet excuse. */
  doubts: number[] | undefined;
}

/** Finds the worst key and the wrong refusals, and remembers only the keys of the last two windows. */
export class WindowLedger {
  worstKey = 0;
  exactWorstKey = 0;
  peakDemand = 0;
  wronglyRefused = 0;
  /** Keys forgotten too early, because a window had more than a store holds. */
  evictions = 0;
  readonly #limit: SimulatedLimit;
  #window = Number.NEGATIVE_INFINITY;
  #current = new Map<string, KeyWindow>();
  #previous = new Map<string, KeyWindow>();

  constructor(limit: SimulatedLimit) {
    this.#limit = limit;
  }

  /** Takes rulings in order of time. */
  record(key: string, { timeMs, cost, exact, admitted }: Ruling): void {
    const state = this.#open(key, this.#windowOf(timeMs));
    state.asked += cost;
    this.peakDemand = Math.max(this.peakDemand, state.asked);
    if (admitted) state.admitted += cost;
    if (exact) state.exact += cost;
    this.worstKey = Math.max(this.worstKey, state.admitted);
    this.exactWorstKey = Math.max(this.exactWorstKey, state.exact);
    if (!exact) {
      state.exactRefusedAtMs = timeMs;
      for (const doubtMs of state.doubts ?? []) if (this.#near(doubtMs, timeMs)) this.wronglyRefused--;
      state.doubts = undefined;
    }
    if (admitted || this.#near(state.exactRefusedAtMs, timeMs)) return;
    this.wronglyRefused++;
    state.doubts ??= [];
    state.doubts.push(timeMs);
  }

  #windowOf(timeMs: number): number {
    return Math.floor(timeMs / this.#limit.windowMs);
  }

  #near(earlierMs: number, laterMs: number): boolean {
    if (algorithmOf(this.#limit).resetsAtEdge) return this.#windowOf(earlierMs) === this.#windowOf(laterMs);
    return laterMs - earlierMs <= this.#limit.windowMs;
  }

  #open(key: string, window: number): KeyWindow {
    if (window !== this.#window) this.#turn(window);
    let state = this.#current.get(key);
    if (state) return state;
    if (this.#current.size >= DEFAULT_MAX_KEYS) this.evictions += this.#turn(window);
    state = this.#previous.get(key);
    if (state?.window !== window) {
      const doubts = state?.doubts?.filter((doubtMs) => this.#windowOf(doubtMs) >= window - 1);
      const exactRefusedAtMs = state?.exactRefusedAtMs ?? Number.NEGATIVE_INFINITY;
      state = { window, asked: 0, exact: 0, admitted: 0, exactRefusedAtMs, doubts };
    }
    this.#current.set(key, state);
    return state;
  }

  /** Returns how many keys it dropped. */
  #turn(window: number): number {
    const dropped = this.#previous.size;
    this.#previous = this.#current;
    this.#current = new Map();
    this.#window = window;
    return dropped;
  }
}
