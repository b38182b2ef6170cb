import { NOT_ASCII } from '../../base/bytes.js';
import type { Limit } from '../../model/limit.js';
import type { Key } from '../../model/store.js';
import { counterTag, type RosterKind, rosterTag } from '../counter-names.js';
import type { Placement } from './key-layout.js';
import type { Link } from './link.js';
import type { Script } from './script.js';

/** Bounds how long one script keeps Redis from everything else. */
const MAX_BATCH_KEYS = 512;
const MAX_BATCH_JOBS = 256;

export interface Route extends Placement {
  readonly key: Key;
  readonly link: Link;
  /** Replaces Redis's clock when set. */
  readonly nowMs: number | undefined;
}

export function sameShard(a: Route, b: Route): boolean {
  return a.link === b.link && a.hashSlot === b.hashSlot;
}

/** The jobs that go to one hash slot in one script call. */
export class Batch {
  readonly #script: Script;
  readonly #route: Route;
  readonly #keys: (string | Buffer)[] = [];
  readonly #keyPlaces = new Map<string, number>();
  readonly #limitPlaces = new Map<Limit, number>();
  readonly #jobs: unknown[] = [];
  readonly #callers: { resolve(result: number[]): void; reject(error: unknown): void }[] = [];

  constructor(script: Script, route: Route) {
    this.#script = script;
    this.#route = route;
  }

  /** An alias is named for its window, so one batch must not span two. */
  takes(script: Script, route: Route): boolean {
    const second = (nowMs = 0) => Math.floor(nowMs / 1000);
    const hasRoom = this.#jobs.length < MAX_BATCH_JOBS && this.#keys.length < MAX_BATCH_KEYS;
    return (
      hasRoom &&
      script === this.#script &&
      sameShard(route, this.#route) &&
      second(route.nowMs) === second(this.#route.nowMs)
    );
  }

  /** Appends a route's counters to `list`, as the scripts' `loadMeters` reads them. */
  meters({ key, stem, alias }: Route, list: number[] = []): number[] {
    for (const limit of key.limits) {
      if (!this.#limitPlaces.has(limit)) this.#limitPlaces.set(limit, this.#limitPlaces.size + 1);
      list.push(
        this.#key(stem + counterTag(limit)),
        this.#limitPlaces.get(limit) ?? 0,
        alias ? this.#key(alias, 'latin1') : 0,
      );
    }
    return list;
  }

  roster({ key, stem }: Route, kind: RosterKind): number {
    return this.#key(stem + rosterTag(kind, key));
  }

  add(job: unknown): Promise<number[]> {
    this.#jobs.push(job);
    return new Promise((resolve, reject) => this.#callers.push({ resolve, reject }));
  }

  async send(graceMs: number): Promise<void> {
    const { link, hashSlot, nowMs } = this.#route;
    const limits = Array.from(this.#limitPlaces.keys(), ({ name, ...numbers }) => numbers);
    try {
      const input = JSON.stringify({ nowMs, graceMs, limits, jobs: this.#jobs });
      const results: number[][] = JSON.parse(
        String(await link.run(this.#script, hashSlot, this.#keys, input)),
      );
      for (const [index, caller] of this.#callers.entries()) caller.resolve(results[index] ?? []);
    } catch (error) {
      for (const caller of this.#callers) caller.reject(error);
    }
  }

  #key(name: string, encoding?: 'latin1'): number {
    let index = this.#keyPlaces.get(name);
    if (index === undefined) {
      index = this.#keys.push(encoding && NOT_ASCII.test(name) ? Buffer.from(name, encoding) : name);
      this.#keyPlaces.set(name, index);
    }
    return index;
  }
}

/** Gathers what arrives in one turn of the event loop, and sends it all without waiting in between. */
export class Batcher {
  readonly #graceMs: number;
  #byHashSlot = new Map<number, Batch[]>();

  constructor(graceMs: number) {
    this.#graceMs = graceMs;
  }

  batchFor(script: Script, route: Route): Batch {
    if (this.#byHashSlot.size === 0) setImmediate(() => this.#flush());
    const batches = this.#byHashSlot.get(route.hashSlot) ?? [];
    const open = batches.findLast((batch) => batch.takes(script, route));
    if (open) return open;
    const batch = new Batch(script, route);
    this.#byHashSlot.set(route.hashSlot, [...batches, batch]);
    return batch;
  }

  #flush(): void {
    const due = this.#byHashSlot;
    this.#byHashSlot = new Map();
    for (const batches of due.values()) for (const batch of batches) void batch.send(this.#graceMs);
  }
}
