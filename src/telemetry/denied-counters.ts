import type { Resolved } from '../engine/resolve.js';
import type { Entry } from '../model/call.js';
import { shownEntries } from './rule-names.js';
import type { Tally } from './tallies.js';

const MAX_KEYS = 256;

export interface DeniedKey {
  /** The counter's id, which holds the caller's values. */
  readonly id: string;
  readonly tally: Tally;
  /** Absent unless the rule asks for values. */
  readonly entries: readonly Entry[] | undefined;
  /** The tally's `shown` when the entries were taken. */
  readonly shown: string;
  /** Whether its rule let the latest of these hits through. */
  shadow: boolean;
  /** Denied hits in this period and the one before, counted from when the key entered the table. */
  current: number;
  previous: number;
  /** Its claim to a place. */
  weight: number;
}

/**
 * The keys denied most of late, in fixed space. It is a Misra-Gries summary that halves the table
 * when it is full, so a flood of one-off keys is cheap and cannot hide a key that is denied often.
 */
export class DeniedKeys {
  evictions = 0;
  #keys = new Map<string, DeniedKey>();

  add({ key: { id }, rule, descriptor }: Resolved, tally: Tally, denied: number): void {
    const known = this.#keys.get(id);
    const shadow = rule?.shadowMode === true;
    if (known) {
      known.shadow = shadow;
      known.current += denied;
      known.weight += denied;
      return;
    }
    if (this.#keys.size >= MAX_KEYS) this.#makeRoom();
    const { shown } = tally;
    const entries = rule && shown !== '' ? shownEntries(rule, descriptor.entries) : undefined;
    this.#keys.set(id, { id, tally, entries, shown, shadow, current: denied, previous: 0, weight: denied });
  }

  /** Starts a new period, and forgets the one before last. */
  age(): void {
    for (const key of this.#keys.values()) {
      if (key.current === 0) this.#keys.delete(key.id);
      key.previous = key.current;
      key.weight = key.current;
      key.current = 0;
    }
  }

  top(count: number): DeniedKey[] {
    return [...this.#keys.values()]
      .sort((a, b) => b.current + b.previous - a.current - a.previous)
      .slice(0, count);
  }

  #makeRoom(): void {
    const weights = new Float64Array(MAX_KEYS);
    let index = 0;
    for (const { weight } of this.#keys.values()) weights[index++] = weight;
    const median = weights.sort()[MAX_KEYS / 2] ?? 0;
    // A flood leaves few survivors, and copying those costs less than deleting the rest.
    const kept = new Map<string, DeniedKey>();
    for (const key of this.#keys.values()) {
      key.weight -= median;
      if (key.weight > 0) kept.set(key.id, key);
    }
    this.#keys = kept;
    this.evictions += MAX_KEYS - this.#keys.size;
  }
}
