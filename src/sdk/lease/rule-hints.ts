import { compileWildcard } from '../../base/wildcard.js';
import type { RuleTerms } from '../../model/service.js';
import type { Path } from '../descriptors.js';
import type { Guess, LastLease } from './policy.js';

export interface Hint extends Guess {
  readonly terms: RuleTerms;
}

interface KnownRule {
  readonly name: string;
  readonly matchers: readonly ((value: string) => boolean)[];
  /** How much of a descriptor its patterns pin down. */
  readonly specificity: number;
  hint: Hint;
  seenAtMs: number;
}

const MAX_SHAPES = 256;
const MAX_RULES_A_SHAPE = 64;
const HINT_LIFE_MS = 600_000;
/** A key that looks unlimited may have a rule of its own, so its credit has a bound too. */
const UNLIMITED_CREDIT = 1000;
/** How far one key moves the estimate for its rule. */
const LEARNING_RATE = 0.2;

function shapeOf(path: Path): string {
  return JSON.stringify(path.filter((_, index) => index % 2 === 0));
}

/** Carries what one key has shown over to the keys of the same rule that have not been seen yet. */
export class RuleHints {
  readonly #byShape = new Map<string, KnownRule[]>();

  /** The most specific rule that fits; of equals, the strictest. */
  find(path: Path, nowMs: number): Hint | undefined {
    const fits = (rule: KnownRule) =>
      nowMs - rule.seenAtMs < HINT_LIFE_MS &&
      rule.matchers.every((matches, depth) => matches(path[depth * 2 + 1] ?? ''));
    return this.#byShape
      .get(shapeOf(path))
      ?.filter(fits)
      .sort((a, b) => b.specificity - a.specificity || a.hint.credit - b.hint.credit)[0]?.hint;
  }

  /** `found` is what a new key had free before this process drew on it. */
  learn(
    path: Path,
    { terms, lastLease, found }: { terms: RuleTerms; lastLease: LastLease | undefined; found: number },
    nowMs: number,
  ): void {
    const shape = shapeOf(path);
    const rules = this.#byShape.get(shape) ?? [];
    const name = `${terms.kind} ${terms.rule}`;
    const known = rules.find((rule) => rule.name === name);
    // Other processes may be meeting the same key just now, so at most half is borrowed.
    const sample = lastLease ? found / Math.max(2, lastLease.clients) : UNLIMITED_CREDIT;
    const blended = known ? known.hint.credit + (sample - known.hint.credit) * LEARNING_RATE : sample;
    const hint = {
      terms,
      lastLease,
      credit: Math.min(blended, lastLease ? lastLease.capacity / 2 : blended),
    };
    if (known) Object.assign(known, { hint, seenAtMs: nowMs });
    else if (terms.patterns.some((pattern) => pattern.includes('*'))) {
      const specificity = terms.patterns.join('').replaceAll('*', '').length;
      rules.push({ name, matchers: terms.patterns.map(compileWildcard), specificity, hint, seenAtMs: nowMs });
      if (rules.length > MAX_RULES_A_SHAPE) rules.sort((a, b) => b.seenAtMs - a.seenAtMs).pop();
      if (this.#byShape.size < MAX_SHAPES) this.#byShape.set(shape, rules);
    }
  }
}
