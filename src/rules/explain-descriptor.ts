import { type Bytes, toText } from '../base/bytes.js';
import type { Entry } from '../model/call.js';
import type { Explained } from '../model/explained.js';
import { formatDescriptor } from '../wire/descriptor-text.js';
import { describeMiss, describeRule, describeStep, listSome } from './describe-rule.js';
import { nearest } from './problem.js';
import type { RuleSet } from './rule-set.js';

/** As it is spelt among the candidates, if it is there or is probably a misspelling of one. */
function respelt(word: Bytes, candidates: readonly Bytes[]): Bytes {
  // Any word of two letters is two edits away from any other.
  const alike =
    word.length > 2 ? candidates : candidates.filter((other) => other.toLowerCase() === word.toLowerCase());
  return candidates.includes(word) ? word : (nearest(word, alike) ?? word);
}

/** Mends the key, then the value, of each entry at which matching stops. */
function mended(ruleSet: RuleSet, domain: Bytes, entries: readonly Entry[]): readonly Entry[] {
  let mending = entries;
  for (const [depth, entry] of entries.entries()) {
    const { outcome, steps, candidates } = ruleSet.explain(domain, mending.slice(0, depth + 1));
    if (steps.length > depth) continue;
    if (outcome !== 'no_match' || steps.length < depth) break;
    const key = respelt(
      entry.key,
      candidates.map((step) => step.key),
    );
    const valueFits =
      ruleSet.explain(domain, [...mending.slice(0, depth), { ...entry, key }]).steps.length > depth;
    const values = candidates
      .filter((step) => step.key === key && step.kind === 'exact')
      .map((step) => step.value);
    mending = mending.with(depth, { key, value: valueFits ? entry.value : respelt(entry.value, values) });
  }
  return mending;
}

/** What was probably meant: another spelling, another order, or another domain. */
function guess(ruleSet: RuleSet, domain: Bytes, entries: readonly Entry[]): string | undefined {
  const likely = respelt(domain, ruleSet.domains);
  if (likely !== domain) return `the domain ${toText(likely)}`;
  const other = [ruleSet.arrange(domain, entries), mended(ruleSet, domain, entries)].find((tried) =>
    ruleSet.match(domain, tried),
  );
  if (other) return formatDescriptor(other);
  const elsewhere = ruleSet.domains.find((candidate) => ruleSet.match(candidate, entries));
  return elsewhere && `the domain ${toText(elsewhere)}`;
}

/** For people: why a descriptor matches no rule, and what was probably meant. */
export function whyNoRule(ruleSet: RuleSet, domain: Bytes, entries: readonly Entry[]): string {
  const explanation = ruleSet.explain(domain, entries);
  const { outcome } = explanation;
  // A place with no limit is an exemption, and was meant.
  const meant = outcome === 'no_limit' ? undefined : guess(ruleSet, domain, entries);
  return [
    describeMiss(explanation, entries),
    outcome === 'unknown_domain' && `domains: ${listSome(ruleSet.domains, toText)}`,
    meant && `did you mean ${meant}?`,
  ]
    .filter(Boolean)
    .join('; ');
}

export interface ExplainQuestion {
  readonly domain: Bytes;
  readonly entries: readonly Entry[];
  /** As in an RLQS bucket id: the entries are first put in an order that leads to a rule. */
  readonly unordered: boolean;
}

export function explainDescriptor(
  ruleSet: RuleSet,
  { domain, entries: given, unordered }: ExplainQuestion,
): Explained {
  const entries = unordered ? ruleSet.arrange(domain, given) : given;
  const descriptor = formatDescriptor(entries);
  const rule = ruleSet.match(domain, entries);
  if (!rule) return { descriptor, miss: whyNoRule(ruleSet, domain, entries) };
  const { unlimited, names, replaces } = rule;
  const way = rule.steps.map(describeStep).join(' > ');
  return {
    descriptor,
    miss: '',
    rule: { way, facts: describeRule(rule), limited: rule.limits.length > 0, unlimited, names, replaces },
  };
}
