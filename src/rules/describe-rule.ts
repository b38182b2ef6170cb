import { toText } from '../base/bytes.js';
import { algorithmOf } from '../counting/algorithms/table.js';
import type { Entry } from '../model/call.js';
import { describeRate, type Limit } from '../model/limit.js';
import type { Rule, Step } from './rule.js';
import type { Explanation } from './rule-set.js';

const MAX_LISTED = 8;

/** For people: `plan=gold`, `ip in 10.0.0.0/8`, or the key alone. */
export function describeStep({ key, kind, value }: Step): string {
  return toText(value ? `${key}${kind === 'cidr' ? ' in ' : '='}${value}` : key);
}

function describeLimit(limit: Limit): string {
  const burst = algorithmOf(limit).hasBurst ? `, burst ${limit.capacity}` : '';
  return `${describeRate(limit)} (${limit.algorithm}${burst})`;
}

/** For people: what a rule does, one fact an item. */
export function describeRule(rule: Rule): string[] {
  return [
    ...rule.limits.map(describeLimit),
    rule.unlimited && 'unlimited',
    rule.maxConcurrent !== undefined && `at most ${rule.maxConcurrent} at once`,
    rule.names.length > 0 && `named ${rule.names.join(', ')}`,
    rule.replaces.length > 0 && `replaces ${rule.replaces.join(', ')}`,
    rule.steps.some((step) => step.shared) && 'matching values share one counter',
    rule.shadowMode && 'shadow mode: counted, never denied',
    rule.quotaMode && 'quota mode',
  ].filter((fact) => fact !== false);
}

/** The first few of a list that may be long. */
export function listSome<Item>(items: readonly Item[], describe: (item: Item) => string): string {
  const more = items.length > MAX_LISTED ? ` and ${items.length - MAX_LISTED} more` : '';
  return items.slice(0, MAX_LISTED).map(describe).join(', ') + more || 'none';
}

/** For people: why no rule applies. Nothing when one does. */
export function describeMiss(explanation: Explanation, entries: readonly Entry[]): string | undefined {
  const { outcome, steps, candidates } = explanation;
  const way = steps.map(describeStep).join(' > ');
  switch (outcome) {
    case 'matched':
      return undefined;
    case 'unknown_domain':
      return 'no limit file has this domain';
    case 'no_entries':
      return 'the descriptor has no entries';
    case 'no_limit':
      return `${way} matches, and has no rate_limit`;
    case 'too_many_entries':
      return `nothing is nested under ${way}, and a rule applies only at the descriptor's exact depth`;
    case 'too_few_entries':
      return `${way} has no rate_limit of its own; nested under it: ${listSome(candidates, describeStep)}`;
    case 'no_match': {
      const { key = '', value = '' } = entries[steps.length] ?? {};
      const sameKey = candidates.filter((step) => step.key === key);
      const offered = listSome(sameKey.length > 0 ? sameKey : candidates, describeStep);
      const where = way ? `under ${way}` : 'at the top level';
      return `nothing ${where} matches ${toText(`${key}=${value}`)}; there: ${offered}`;
    }
  }
}
