import type { Bytes } from '../core/bytes.js';
import { PatternIndex } from './pattern-index.js';
import { type Range, RangeTree } from './range-tree.js';
import type { Rule, Step } from './rule.js';

/** One item of a `descriptors` list. */
export interface RuleNode {
  readonly step: Step;
  readonly rule: Rule | undefined;
  readonly next: Level | undefined;
}

interface Choices {
  /** Where the key first stands in the list. */
  readonly order: number;
  readonly exact: Map<Bytes, RuleNode>;
  patterns: PatternIndex<RuleNode> | undefined;
  ranges: RangeTree<RuleNode> | undefined;
  any: RuleNode | undefined;
}

/** One `descriptors` list, indexed to choose the item for an entry. */
export class Level {
  /** In file order. */
  readonly nodes: RuleNode[] = [];
  private readonly byKey = new Map<Bytes, Choices>();
  /** With a `*` in the key, the pattern spans `key_value`, as in envoyproxy/ratelimit. */
  private keyPatterns: PatternIndex<RuleNode> | undefined;

  add(node: RuleNode, range: Range | undefined): void {
    const { key, value, kind } = node.step;
    const order = this.nodes.push(node);
    const choices: Choices = this.byKey.get(key) ?? {
      order,
      exact: new Map(),
      patterns: undefined,
      ranges: undefined,
      any: undefined,
    };
    this.byKey.set(key, choices);
    if (range) {
      choices.ranges ??= new RangeTree();
      choices.ranges.add(range, node);
      return;
    }
    // A pattern is filed under its own text too: an entry that spells it out is an exact match.
    if (value) choices.exact.set(value, node);
    else choices.any = node;
    if (kind !== 'wildcard') return;
    if (key.includes('*')) {
      this.keyPatterns ??= new PatternIndex();
      this.keyPatterns.add(value ? `${key}_${value}` : key, order, node);
    } else {
      choices.patterns ??= new PatternIndex();
      choices.patterns.add(value, order, node);
    }
  }

  /** Keys in the order in which the list first names them; those it does not name come last. */
  orderOf(key: Bytes): number {
    return this.byKey.get(key)?.order ?? this.nodes.length + 1;
  }

  /** The exact value, then the narrowest range, then the first pattern, then the key alone. */
  find(key: Bytes, value: Bytes): RuleNode | undefined {
    const choices = this.byKey.get(key);
    const node = choices?.exact.get(value) ?? choices?.ranges?.find(value);
    if (node) return node;
    const byValue = choices?.patterns?.find(value);
    const pattern = this.keyPatterns?.find(`${key}_${value}`, byValue) ?? byValue;
    return pattern?.item ?? choices?.any;
  }
}
