import { type Bytes, toText } from '../base/bytes.js';
import type { Resolved } from '../engine/resolve.js';
import { clip } from './rule-names.js';

const MAX_DOMAINS = 1000;
const MAX_EXAMPLES = 12;
const MAX_KEYS = 8;
const LOOKS_PER_SLOT = 64;

/** The shape of a descriptor that no rule matched: its keys, never its values. */
export interface Miss {
  readonly domain: string;
  readonly keys: readonly string[];
  readonly knownDomain: boolean;
  readonly atMs: number;
}

/** Counts the descriptors that nothing limits, and keeps a few examples. */
export class Misses {
  unknownDomain = 0;
  overflows = 0;
  /** Only domains that the rules have, or once had. Past the cap they count under the empty name. */
  readonly byDomain = new Map<Bytes, { count: number }>([['', { count: 0 }]]);
  readonly #examples = new Map<string, Miss>();
  #looksLeft = LOOKS_PER_SLOT;
  readonly #wallMs: () => number;

  constructor(wallMs: () => number) {
    this.#wallMs = wallMs;
  }

  add(resolved: Resolved): void {
    if (resolved.source === 'unknown_domain') this.unknownDomain++;
    else (this.byDomain.get(resolved.domain) ?? this.#admit(resolved.domain)).count++;
    // Most traffic may be unmatched, so only the first few of each slot are looked at.
    if (this.#looksLeft > 0) this.#keepExample(resolved);
  }

  nextSlot(): void {
    this.#looksLeft = LOOKS_PER_SLOT;
  }

  /** The latest first. */
  examples(): Miss[] {
    return [...this.#examples.values()].reverse();
  }

  #admit(domain: Bytes): { count: number } {
    const full = this.byDomain.size > MAX_DOMAINS;
    if (full) this.overflows++;
    const name = full ? '' : domain;
    const counted = this.byDomain.get(name) ?? { count: 0 };
    this.byDomain.set(name, counted);
    return counted;
  }

  #keepExample({ domain, descriptor, source }: Resolved): void {
    this.#looksLeft--;
    const keys = descriptor.entries.slice(0, MAX_KEYS).map(({ key }) => toText(clip(key)));
    const miss = {
      domain: toText(clip(domain)),
      keys,
      knownDomain: source === 'unmatched',
      atMs: this.#wallMs(),
    };
    const id = JSON.stringify([miss.domain, keys]);
    this.#examples.delete(id);
    this.#examples.set(id, miss);
    const [oldest = ''] = this.#examples.keys();
    if (this.#examples.size > MAX_EXAMPLES) this.#examples.delete(oldest);
  }
}
