import type { Bytes } from '../base/bytes.js';
import type { Entry } from '../model/call.js';
import type { Level, RuleNode } from './level.js';
import type { Rule, Step } from './rule.js';

/** Which rule applies to a descriptor, or why none does. */
export interface Explanation {
  readonly outcome:
    | 'matched'
    | 'unknown_domain'
    | 'no_entries'
    /** Nothing at its level matches the entry after `steps`. */
    | 'no_match'
    /** The tree ends before the entries do. */
    | 'too_many_entries'
    /** The entries end where there is no limit, and the tree goes on. */
    | 'too_few_entries'
    /** The entries end at a leaf that has no limit. */
    | 'no_limit';
  readonly rule: Rule | undefined;
  /** How each entry matched, as far as they did. */
  readonly steps: readonly Step[];
  /** What the tree offers after `steps`, in file order. */
  readonly candidates: readonly Step[];
}

/** Only wildcards in keys, at many levels, could make a search this long. */
const MAX_ARRANGEMENTS = 10_000;

/** The rules of every domain. Immutable: a reload makes another. */
export class RuleSet {
  static readonly empty = new RuleSet(new Map(), []);

  /** In file order, each before those nested in it. */
  readonly rules: readonly Rule[];
  readonly domains: readonly Bytes[];
  private readonly roots: ReadonlyMap<Bytes, Level>;

  constructor(roots: ReadonlyMap<Bytes, Level>, rules: readonly Rule[]) {
    this.roots = roots;
    this.rules = rules;
    this.domains = [...roots.keys()];
  }

  hasDomain(domain: Bytes): boolean {
    return this.roots.has(domain);
  }

  /** The rule at exactly the entries' depth. A choice made at one level is never revisited. */
  match(domain: Bytes, entries: readonly Entry[]): Rule | undefined {
    let level = this.roots.get(domain);
    let node: RuleNode | undefined;
    for (const entry of entries) {
      node = level?.find(entry.key, entry.value);
      if (!node) return undefined;
      level = node.next;
    }
    return node?.rule;
  }

  /**
   * Puts entries that have no order, as in an RLQS bucket id, in the one that leads to a rule. Where
   * several do, the key that the file names first wins at each level. Where none does, they are sorted.
   */
  arrange(domain: Bytes, entries: readonly Entry[]): Entry[] {
    let triesLeft = MAX_ARRANGEMENTS;
    const search = (level: Level | undefined, rest: readonly Entry[]): Entry[] | undefined => {
      for (const entry of level ? rest.toSorted((a, b) => level.orderOf(a.key) - level.orderOf(b.key)) : []) {
        const node = triesLeft-- > 0 ? level?.find(entry.key, entry.value) : undefined;
        const others = rest.filter((other) => other !== entry);
        const tail = others.length === 0 ? node?.rule && [] : search(node?.next, others);
        if (tail) return [entry, ...tail];
      }
      return undefined;
    };
    const sorted = entries.toSorted((a, b) => (a.key < b.key ? -1 : 1));
    return search(this.roots.get(domain), sorted) ?? sorted;
  }

  explain(domain: Bytes, entries: readonly Entry[]): Explanation {
    let level = this.roots.get(domain);
    const steps: Step[] = [];
    const end = (outcome: Explanation['outcome'], rule?: Rule): Explanation => {
      return { outcome, rule, steps, candidates: level?.nodes.map((node) => node.step) ?? [] };
    };
    if (!level) return end('unknown_domain');
    let node: RuleNode | undefined;
    for (const entry of entries) {
      if (!level) return end('too_many_entries');
      node = level.find(entry.key, entry.value);
      if (!node) return end('no_match');
      steps.push(node.step);
      level = node.next;
    }
    if (!node) return end('no_entries');
    if (node.rule) return end('matched', node.rule);
    return end(level ? 'too_few_entries' : 'no_limit');
  }

  /** Every item of every `descriptors` list, with or without a rule, as the way that leads to it. */
  *walk(domain: Bytes): Generator<{ steps: readonly Step[]; rule: Rule | undefined }> {
    yield* walkLevel(this.roots.get(domain), []);
  }
}

function* walkLevel(level: Level | undefined, above: readonly Step[]): ReturnType<RuleSet['walk']> {
  for (const { step, rule, next } of level?.nodes ?? []) {
    const steps = [...above, step];
    yield { steps, rule };
    yield* walkLevel(next, steps);
  }
}
