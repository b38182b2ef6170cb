/** Time is cut into slots on the wall clock, so that the trends of several workers line up. */
export const SLOT_MS = 2000;
export const TREND_SLOTS = 150;

/** How much a running total grew in each of the latest slots. */
export class Trend {
  #total = 0;
  #lastSlot = 0;
  /** Made at the first growth, so that an idle rule costs nothing. */
  #ring: Float32Array | undefined;

  /** Puts down to `slot` whatever the total has grown by since the last call. */
  record(slot: number, total: number): void {
    if (total === this.#total) return;
    this.#ring ??= new Float32Array(TREND_SLOTS);
    const ring = this.#ring;
    if (slot < this.#lastSlot) ring.fill(0);
    for (let stale = Math.max(this.#lastSlot, slot - TREND_SLOTS) + 1; stale <= slot; stale++) {
      ring[stale % TREND_SLOTS] = 0;
    }
    ring[slot % TREND_SLOTS] = (ring[slot % TREND_SLOTS] ?? 0) + total - this.#total;
    this.#total = total;
    this.#lastSlot = slot;
  }

  /** Oldest first, ending with `lastSlot`. Empty when nothing happened in that time. */
  read(lastSlot: number): number[] {
    const ring = this.#ring;
    if (!ring || this.#lastSlot <= lastSlot - TREND_SLOTS) return [];
    const points: number[] = [];
    for (let slot = lastSlot - TREND_SLOTS + 1; slot <= lastSlot; slot++) {
      const kept = slot <= this.#lastSlot && slot > this.#lastSlot - TREND_SLOTS;
      points.push(kept ? (ring[slot % TREND_SLOTS] ?? 0) : 0);
    }
    return points;
  }
}

export function addTrends(a: readonly number[], b: readonly number[]): number[] {
  return (a.length > b.length ? a : b).map((_, index) => (a[index] ?? 0) + (b[index] ?? 0));
}
