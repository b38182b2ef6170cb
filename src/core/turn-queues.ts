import { randomUUID } from 'node:crypto';
import type { Clock } from './clock.js';
import { TokenwellError } from './errors.js';
import type { FleetEvent, Service, Target } from './service.js';
import { type OutagePolicy, TurnQueue } from './turn-queue.js';

export interface TurnQueuesOptions {
  readonly clock: Clock;
  readonly reserve: Service['reserve'];
  readonly onUnavailable: OutagePolicy;
}

/** Empty queues are kept, up to this many, because they remember their share for an outage. */
const MAX_IDLE_QUEUES = 1000;

export function targetName({ domain, descriptors }: Target): string {
  return JSON.stringify([
    domain,
    descriptors.map(({ entries, override, bucket }) => [entries, override, bucket]),
  ]);
}

export function queueFullError(maxWaiters: number): TokenwellError {
  return new TokenwellError('QUEUE_FULL', `${maxWaiters} calls are waiting already`);
}

/** One queue for each set of descriptors. Its owner bounds the waiters, and so the busy queues. */
export class TurnQueues {
  readonly #options: TurnQueuesOptions;
  readonly #queues = new Map<string, TurnQueue>();
  #pruneAtSize = MAX_IDLE_QUEUES;

  constructor(options: TurnQueuesOptions) {
    this.#options = options;
  }

  of(target: Target): TurnQueue {
    const name = targetName(target);
    const known = this.#queues.get(name);
    if (known) return known;
    if (this.#queues.size >= this.#pruneAtSize) {
      for (const [idleName, idle] of this.#queues) if (idle.size === 0) this.#queues.delete(idleName);
      this.#pruneAtSize = this.#queues.size + MAX_IDLE_QUEUES;
    }
    const { reserve, ...shared } = this.#options;
    const queue = new TurnQueue({ ...shared, client: randomUUID(), reserve: (ask) => reserve(target, ask) });
    this.#queues.set(name, queue);
    return queue;
  }

  notify(event: FleetEvent): void {
    if (event.kind !== 'freed') for (const queue of this.#queues.values()) queue.notify(event);
  }

  close(error: TokenwellError): void {
    for (const queue of this.#queues.values()) queue.close(error);
  }
}
