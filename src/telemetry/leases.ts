import type { Clock } from '../base/clock.js';
import type { Holding } from '../engine/context.js';
import type { Tally } from './tallies.js';

const MAX_LEASES = 10_000;
const MAX_CLIENT_LENGTH = 128;

export interface Lease {
  readonly client: string;
  readonly name: string | undefined;
  readonly tally: Tally;
  readonly tokens: number;
  readonly untilMs: number;
}

/** Who was last heard to hold tokens. It is for display: the store keeps the shares that count. */
export class Leases {
  /** Every grant, renewal and return. */
  updates = 0;
  overflows = 0;
  readonly #leases = new Map<string, Lease>();
  readonly #clock: Clock;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  set(keyId: string, tally: Tally, lease: Holding): void {
    this.updates++;
    const client = lease.client.slice(0, MAX_CLIENT_LENGTH);
    const id = `${keyId} ${client}`;
    if (lease.holding <= 0) this.#leases.delete(id);
    else if (this.#leases.size >= MAX_LEASES && !this.#leases.has(id)) this.overflows++;
    else
      this.#leases.set(id, {
        client,
        name: lease.name,
        tally,
        tokens: lease.holding,
        untilMs: this.#clock.monotonicMs() + lease.lifeMs,
      });
  }

  /** Forgets those that have run out, and gives the rest. */
  live(): Lease[] {
    const nowMs = this.#clock.monotonicMs();
    for (const [id, { untilMs }] of this.#leases) if (untilMs <= nowMs) this.#leases.delete(id);
    return [...this.#leases.values()];
  }
}
