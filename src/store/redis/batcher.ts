import { Listeners } from '../../base/listeners.js';
import { Batch, type BatchOptions } from './batch.js';
import type { Route } from './route.js';
import type { Script } from './script.js';

/** What the routes that can share a script have in common: an anchor, a hash slot, or a Cluster's node. */
function destinationOf(script: Script, { link, hashSlot, anchor }: Route): unknown {
  const { clustered, together } = link.survey.abilities;
  const byNode = clustered && together && script.spansHashSlots;
  return anchor ?? (byNode ? link.servers.ownerOf(hashSlot) : undefined) ?? hashSlot;
}

/** Gathers what arrives in one turn of the event loop, and sends it all without waiting in between. */
export class Batcher {
  /** Told just before the batches go, after which their jobs cannot be changed. */
  readonly closing = new Listeners<void>();
  readonly #options: BatchOptions;
  #byDestination = new Map<unknown, Batch[]>();

  constructor(options: BatchOptions) {
    this.#options = options;
  }

  /** The batch for one more job, which must be added at once. */
  batchFor(script: Script, route: Route): Batch {
    if (this.#byDestination.size === 0) setImmediate(() => this.#flush());
    const destination = destinationOf(script, route);
    const batches = this.#byDestination.get(destination) ?? [];
    const open = batches.findLast((batch) => batch.begins(script, route));
    if (open) return open;
    const batch = new Batch(script, route, this.#options);
    batch.begins(script, route);
    this.#byDestination.set(destination, [...batches, batch]);
    return batch;
  }

  #flush(): void {
    const due = this.#byDestination;
    this.#byDestination = new Map();
    this.closing.emit();
    for (const batches of due.values()) for (const batch of batches) void batch.send();
  }
}
