import { toBytes } from '../base/bytes.js';
import type { Clock } from '../base/clock.js';
import { Engine } from '../engine/engine.js';
import type { Algorithm } from '../model/limit.js';
import { parseRules } from '../rules/files/load-rules.js';
import { MemoryStore } from '../store/memory/memory-store.js';

export const DOMAIN = 'sim';

/** A sweep visits thousands of counters, and only frees memory. This often, it keeps up at little cost. */
const REQUESTS_A_SWEEP = 200;

/** The limit of each `user`. */
export interface SimulatedLimit {
  readonly requests: number;
  readonly windowMs: number;
  readonly algorithm: Algorithm;
  readonly burst?: number | undefined;
}

/** The real engine on the memory store, with one rule. */
export class SimulatedServer {
  readonly engine: Engine;
  /** The timers that the store keeps going from its start. Traffic paces them, so idle time is free. */
  readonly #sweeps = new Set<() => void>();
  #requests = 0;

  constructor(limit: SimulatedLimit & { chargeRejected?: boolean }, clock: Clock) {
    const rate_limit = {
      unit: 'second',
      unit_multiplier: limit.windowMs / 1000,
      requests_per_unit: limit.requests,
      algorithm: limit.algorithm,
      burst: limit.burst,
      charge_rejected: limit.chargeRejected,
    };
    const file = JSON.stringify({ domain: DOMAIN, descriptors: [{ key: 'user', rate_limit }] });
    let starting = true;
    const store = new MemoryStore({
      clock: {
        wallMs: () => clock.wallMs(),
        monotonicMs: () => clock.monotonicMs(),
        after: (delayMs, callback) => clock.after(delayMs, callback),
        inBackground: (delayMs, callback) => {
          if (!starting && !this.#sweeps.has(callback)) return clock.inBackground(delayMs, callback);
          this.#sweeps.add(callback);
          return { cancel: () => this.#sweeps.delete(callback) };
        },
      },
    });
    starting = false;
    this.engine = new Engine({ rules: parseRules(file).ruleSet, store, clock });
  }

  /** Counters that the store forgot while they were in use. */
  get evictions(): number {
    return this.engine.context.store.status().counts.key_evictions ?? 0;
  }

  /** To be called for each request of the simulation, wherever it is decided. */
  countRequest(): void {
    if (++this.#requests % REQUESTS_A_SWEEP === 0) for (const sweep of this.#sweeps) sweep();
  }

  /** Decides as a central limiter does: at once, and on the whole count. */
  async admits(user: string, cost: number): Promise<boolean> {
    const descriptors = [{ entries: [{ key: 'user', value: toBytes(user) }], cost }];
    return !(await this.engine.decide({ domain: DOMAIN, descriptors, cost })).over;
  }
}
