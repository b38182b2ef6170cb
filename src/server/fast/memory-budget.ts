import type { Caps } from './limits.js';

/** What one connection holds. */
export interface Holding {
  /** Bytes that only the peer can free: half a request, or a reply that it does not read. */
  readonly stalledBytes: number;
  /** The requests of calls that are running, which end without the peer's help. */
  readonly workingBytes: number;
}

export interface Holder {
  /** Gives up at least half of its stalled bytes. */
  shed(): void;
}

const NOTHING: Holding = { stalledBytes: 0, workingBytes: 0 };

/**
 * The memory of all connections. When it is full, those with calls running stop reading until the calls
 * end. If most of it is stalled, whoever holds most loses it, so that a hoarder cannot fail a proxy's calls.
 */
export class MemoryBudget {
  readonly #caps: Caps;
  readonly #holdings = new Map<Holder, Holding>();
  #stalledBytes = 0;
  #workingBytes = 0;
  #shedding = false;

  constructor(caps: Caps) {
    this.#caps = caps;
  }

  get heldBytes(): number {
    return this.#stalledBytes + this.#workingBytes;
  }

  get full(): boolean {
    return this.heldBytes > this.#caps.limits.heldBytes;
  }

  /** Records what a connection holds now, and sheds if that is one byte too many. */
  update(holder: Holder, holding: Holding): void {
    this.#record(holder, holding);
    if (this.#shedding || !this.full) return;
    this.#shedding = true;
    while (this.full && this.#stalledBytes > this.#caps.limits.heldBytes / 2) {
      this.#caps.reached.heldBytes++;
      this.#largestHolder().shed();
    }
    this.#shedding = false;
  }

  forget(holder: Holder): void {
    this.#record(holder, NOTHING);
    this.#holdings.delete(holder);
  }

  /**
   * Sets memory aside for work that cannot be measured while it runs. Returns the function that gives it
   * back, or nothing if the work must wait. Work never takes more than half, but there is always room for one.
   */
  reserve(bytes: number): (() => void) | undefined {
    if (this.#workingBytes > 0 && this.#workingBytes + bytes > this.#caps.limits.heldBytes / 2)
      return undefined;
    let reservedBytes = bytes;
    this.#workingBytes += bytes;
    return () => {
      this.#workingBytes -= reservedBytes;
      reservedBytes = 0;
    };
  }

  #record(holder: Holder, holding: Holding): void {
    const before = this.#holdings.get(holder) ?? NOTHING;
    this.#stalledBytes += holding.stalledBytes - before.stalledBytes;
    this.#workingBytes += holding.workingBytes - before.workingBytes;
    this.#holdings.set(holder, holding);
  }

  #largestHolder(): Holder {
    return [...this.#holdings].reduce((a, b) => (b[1].stalledBytes > a[1].stalledBytes ? b : a))[0];
  }
}
