import { toText } from '../../core/bytes.js';
import { sorted, type Work } from '../../core/slices.js';
import { describeRule } from '../../rules/describe-rule.js';
import { escapeInvisible } from '../../rules/problem.js';
import type { Rule } from '../../rules/rule.js';
import type { RuleSet } from '../../rules/rule-set.js';
import { type RuleActivity, sum } from '../../telemetry/activity.js';
import { ruleId, ruleName } from '../../telemetry/rule-names.js';
import { addTrends } from '../../telemetry/trend.js';
import type { RuleStatus, Status, StatusQuery, Traffic } from './page/model.js';

const MAX_LISTED = 100;
const NO_TRAFFIC: Traffic = { allowed: [], denied: [], shadowed: [] };
const KINDS = ['allowed', 'denied', 'shadowed'] as const;

/** For the tallies that are not a rule's. */
const FACTS: ReadonlyMap<string, string> = new Map([
  ['(overrides)', 'limits that callers send'],
  ['(buckets)', 'buckets that callers define'],
  ['(other)', 'rules past the cap on series'],
]);

/** A rule of the file, or a tally that has none. It is described only if it is searched or listed. */
interface Row {
  readonly rule: Rule | undefined;
  readonly activity: RuleActivity | undefined;
  readonly over: number;
  readonly hits: number;
}

function rowOf(rule: Rule | undefined, activity: RuleActivity | undefined): Row {
  const over = sum(activity?.deniedTrend ?? []);
  return { rule, activity, over, hits: over + sum(activity?.allowedTrend ?? []) };
}

/** In file order, and then the tallies that have no rule. */
function* allRows({ rules }: RuleSet, activity: readonly RuleActivity[]): Work<Row[]> {
  const active = new Map<string, RuleActivity>();
  for (const each of activity)
    if (each.allowedTrend.length + each.deniedTrend.length > 0) active.set(each.id, each);
  const rows: Row[] = [];
  for (const rule of rules) {
    const id = ruleId(rule);
    rows.push(rowOf(rule, active.get(id)));
    active.delete(id);
    yield;
  }
  for (const each of active.values()) {
    rows.push(rowOf(undefined, each));
    yield;
  }
  return rows;
}

function trafficOf({ activity }: Row, shadow: boolean): Traffic {
  if (!activity) return NO_TRAFFIC;
  return {
    ...NO_TRAFFIC,
    allowed: activity.allowedTrend,
    [shadow ? 'shadowed' : 'denied']: activity.deniedTrend,
  };
}

function describe({ rule, activity }: Row): Pick<RuleStatus, 'domain' | 'name' | 'facts'> {
  const { domain = '', name = '' } = rule
    ? { domain: toText(rule.domain), name: ruleName(rule) }
    : (activity ?? {});
  const facts = rule ? describeRule(rule) : [FACTS.get(name) ?? 'no longer in force'];
  return { domain: escapeInvisible(domain), name: escapeInvisible(name), facts: facts.map(escapeInvisible) };
}

function mentions(row: Row, words: readonly string[]): boolean {
  const { domain, name, facts } = describe(row);
  const text = `${domain} ${name} ${facts}`.toLowerCase();
  return words.every((word) => text.includes(word));
}

/** The traffic of all rules together, and the first few of those that the page asked for. */
export function* ruleStatus(
  { rules, shadowMode }: { rules: RuleSet; shadowMode: boolean },
  activity: readonly RuleActivity[],
  { filter, order }: StatusQuery,
): Work<Pick<Status, 'traffic' | 'rules' | 'matchingRules'>> {
  const isShadow = (row: Row) => row.rule?.shadowMode === true || (shadowMode && row.activity !== undefined);
  const words = filter.toLowerCase().split(/\s+/).filter(Boolean);
  const traffic = { ...NO_TRAFFIC };
  let matching: Row[] = [];
  for (const row of yield* allRows(rules, activity)) {
    const own = trafficOf(row, isShadow(row));
    for (const kind of KINDS) if (own[kind].length > 0) traffic[kind] = addTrends(traffic[kind], own[kind]);
    if (words.length === 0 || mentions(row, words)) matching.push(row);
    yield;
  }
  if (order !== 'file')
    matching = yield* sorted(matching, (a, b) => (order === 'denied' && b.over - a.over) || b.hits - a.hits);
  const listed = matching
    .slice(0, MAX_LISTED)
    .map((row) => ({ ...describe(row), shadow: isShadow(row), ...trafficOf(row, isShadow(row)) }));
  return { traffic, rules: listed, matchingRules: matching.length };
}
