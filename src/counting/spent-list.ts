import { hash } from 'node:crypto';
import type { Bytes } from '../base/bytes.js';
import type { CallDescriptor } from '../model/call.js';
import type { News, Spent } from '../model/news.js';

/** About 4 MB. */
export const MAX_SPENT = 20_000;
const ID_LENGTH = 22;

/** Names a descriptor without showing its values. Both ends of the wire work it out, so it must not change. */
export function spentId(domain: Bytes, { entries, override, bucket }: CallDescriptor): string {
  const limit = bucket
    ? `bucket/${bucket.maxTokens}/${bucket.refillPeriodMs}`
    : override?.unit && `${override.requests}/${override.unit}`;
  let text = `${domain.length}:${domain}`;
  for (const { key, value } of entries) text += `${key.length}:${key}${value.length}:${value}`;
  return hash('sha256', Buffer.from(text + (limit ?? ''), 'latin1'), 'base64url').slice(0, ID_LENGTH);
}

export interface SpentEntry {
  readonly id: string;
  readonly counter: string;
  readonly heardAtMs: number;
  readonly untilMs: number;
}

/** The counters that are known to be spent, on a monotonic clock. When it is full, the oldest news goes. */
export class SpentList {
  evictions = 0;
  readonly #byCounter = new Map<string, SpentEntry>();
  readonly #byId = new Map<string, SpentEntry>();
  #lastUntilMs = 0;
  /** Kept between calls: a new iterator would step over every deleted entry again. */
  #oldest: Iterator<SpentEntry, undefined> | undefined;

  isEmpty(nowMs: number): boolean {
    if (nowMs >= this.#lastUntilMs && this.#byId.size > 0) this.#clear();
    return this.#byId.size === 0;
  }

  withId(id: string, nowMs: number): SpentEntry | undefined {
    return standing(this.#byId.get(id), nowMs);
  }

  onCounter(counter: string, nowMs: number): SpentEntry | undefined {
    return standing(this.#byCounter.get(counter), nowMs);
  }

  /** `delayMs` is how long the news took to arrive. */
  apply({ startsOver, freed, spent }: News, nowMs: number, delayMs = 0): void {
    if (startsOver) this.#clear();
    for (const counter of freed) this.delete(counter);
    for (const { id, counter, forMs } of spent)
      this.#add({ id, counter, heardAtMs: nowMs, untilMs: nowMs + forMs - delayMs });
  }

  delete(counter: string): void {
    this.#byId.delete(this.#byCounter.get(counter)?.id ?? '');
    this.#byCounter.delete(counter);
  }

  /** The newest, as news. */
  recall(count: number, nowMs: number): Spent[] {
    const entries = [...this.#byCounter.values()].filter(({ untilMs }) => untilMs > nowMs).slice(-count);
    return entries.map(({ id, counter, untilMs }) => ({ id, counter, forMs: untilMs - nowMs }));
  }

  #add(entry: SpentEntry): void {
    this.delete(entry.counter);
    if (this.#byCounter.size < MAX_SPENT) this.#oldest = undefined;
    else {
      this.#oldest ??= this.#byCounter.values();
      const { value: oldest } = this.#oldest.next();
      if (standing(oldest, entry.heardAtMs)) this.evictions++;
      this.delete(oldest?.counter ?? '');
    }
    this.#byCounter.set(entry.counter, entry);
    this.#byId.set(entry.id, entry);
    this.#lastUntilMs = Math.max(this.#lastUntilMs, entry.untilMs);
  }

  #clear(): void {
    this.#byCounter.clear();
    this.#byId.clear();
    this.#lastUntilMs = 0;
  }
}

function standing(entry: SpentEntry | undefined, nowMs: number): SpentEntry | undefined {
  return entry && entry.untilMs > nowMs ? entry : undefined;
}
