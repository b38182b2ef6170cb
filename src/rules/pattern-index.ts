import { compileWildcard } from '../base/wildcard.js';
import { PartTree } from './part-tree.js';

/** So few patterns are quicker tried in turn than looked up. */
const MAX_UNSPLIT = 8;

export interface Pattern<Item> {
  readonly text: string;
  readonly matches: (text: string) => boolean;
  /** Of those that match, the lowest wins. */
  readonly order: number;
  readonly item: Item;
}

const HEAD = 0;
const TAIL = 1;

function reversed(text: string): string {
  let result = '';
  for (let at = text.length - 1; at >= 0; at--) result += text[at];
  return result;
}

/** What a match must start with, then end with (backwards), then hold somewhere. */
function partsOf(pattern: string): string[] {
  const [head = '', ...middle] = pattern.split('*');
  return [head, reversed(middle.pop() ?? ''), ...middle.filter(Boolean)];
}

/**
 * Finds the first wildcard pattern that a text matches, without trying them all. The patterns of one index
 * agree in their first `depth` parts, and once they are many they are split by the next.
 */
export class PatternIndex<Item> {
  readonly #depth: number;
  /** In order. After the split, only those that have no further part. */
  readonly #listed: Pattern<Item>[] = [];
  #split: PartTree<PatternIndex<Item>> | undefined;
  #firstOrder = Number.POSITIVE_INFINITY;
  #longestPart = 0;

  constructor(depth = HEAD) {
    this.#depth = depth;
  }

  /** Patterns are added in their order. */
  add(text: string, order: number, item: Item): void {
    this.#place({ text, matches: compileWildcard(text), order, item });
  }

  /** The first pattern that matches, or `rival` if that comes before it. */
  find(text: string, rival?: Pattern<Item>): Pattern<Item> | undefined {
    if (rival && rival.order < this.#firstOrder) return rival;
    let best = rival;
    for (const pattern of this.#listed) {
      if (best && best.order < pattern.order) break;
      if (pattern.matches(text)) best = pattern;
    }
    if (this.#split) for (const index of this.#candidates(this.#split, text)) best = index.find(text, best);
    return best;
  }

  #place(pattern: Pattern<Item>): void {
    this.#firstOrder = Math.min(this.#firstOrder, pattern.order);
    const part = this.#split && partsOf(pattern.text)[this.#depth];
    if (this.#split && part !== undefined) {
      this.#longestPart = Math.max(this.#longestPart, part.length);
      this.#split.getOrMake(part, () => new PatternIndex(this.#depth + 1)).#place(pattern);
    } else if (this.#listed.push(pattern) > MAX_UNSPLIT && !this.#split) {
      this.#split = new PartTree();
      for (const listed of this.#listed.splice(0)) this.#place(listed);
    }
  }

  #candidates(split: PartTree<PatternIndex<Item>>, text: string): Set<PatternIndex<Item>> {
    const found = new Set<PatternIndex<Item>>();
    if (this.#depth === HEAD) split.collect(text, 0, found);
    else if (this.#depth === TAIL)
      split.collect(reversed(text.slice(Math.max(0, text.length - this.#longestPart))), 0, found);
    else for (let from = 0; from < text.length; from++) split.collect(text, from, found);
    return found;
  }
}
