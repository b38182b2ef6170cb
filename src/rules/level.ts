import type { Bytes } from '../base/bytes.js';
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
  readonly key: Bytes;
  /** Where the key first stands in the list. */
  readonly order: number;
  exact: Map<Bytes, RuleNode> | undefined;
  patterns: PatternIndex<RuleNode> | undefined;
  ranges: RangeTree<RuleNode> | undefined;
  any: RuleNode | undefined;
}

/** One `descriptors` list, indexed to choose the item for an entry. Most have one item, and then make no map. */
export class Level {
  /** In file order. */
  nodes: RuleNode[] = [];
  private firstKey: Choices | undefined;
  private otherKeys: Map<Bytes, Choices> | undefined;
  /** With a `*` in the key, the pattern spans `key_value`, as in envoyproxy/ratelimit. */
  private keyPatterns: PatternIndex<RuleNode> | undefined;

  add(node: RuleNode, range: Range | undefined): void {
    const { key, value, kind } = node.step;
    if (this.nodes.length === 0) this.nodes = [node];
    else this.nodes.push(node);
    const order = this.nodes.length;
    const choices = this.choicesFor(key) ?? this.addKey(key, order);
    if (range) {
      choices.ranges ??= new RangeTree();
      choices.ranges.add(range, node);
      return;
    }
    // A pattern is filed under its own text too: an entry that spells it out is an exact match.
    if (value) choices.exact = (choices.exact ?? new Map()).set(value, node);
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
    return this.choicesFor(key)?.order ?? this.nodes.length + 1;
  }

  /** The exact value, then the narrowest range, then the first pattern, then the key alone. */
  find(key: Bytes, value: Bytes): RuleNode | undefined {
    const choices = this.choicesFor(key);
    const node = choices?.exact?.get(value) ?? choices?.ranges?.find(value);
    if (node) return node;
    const byValue = choices?.patterns?.find(value);
    const pattern = this.keyPatterns?.find(`${key}_${value}`, byValue) ?? byValue;
    return pattern?.item ?? choices?.any;
  }

  private choicesFor(key: Bytes): Choices | undefined {
    return this.firstKey?.key === key ? this.firstKey : this.otherKeys?.get(key);
  }

  private addKey(key: Bytes, order: number): Choices {
    const choices = { key, order, exact: undefined, patterns: undefined, ranges: undefined, any: undefined };
    if (this.firstKey) this.otherKeys = (this.otherKeys ?? new Map()).set(key, choices);
    else this.firstKey = choices;
    return choices;
  }
}
