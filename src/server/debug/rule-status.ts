import { toText } from '../../base/bytes.js';
import { sorted, type Work } from '../../base/slices.js';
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

/** For the tallies that are not a rule's. */
const FACTS: ReadonlyMap<string, string> = new Map([
  ['(overrides)', 'limits that callers send'],
  ['(buckets)', 'buckets that callers define'],
  ['(other)', 'rules past the cap on series'],
]);

/** A rule of the file, or a tally that has none. It is described only if it is searched or listed. */
interface Row {
  readonly rule: Rule | undefined;
  readonly recent: Recent | undefined;
}

/** A tally that has had hits of late. Its trends are read later, and kept only if it is listed. */
interface Recent extends Pick<RuleActivity, 'domain' | 'name'> {
  over: number;
  hits: number;
  shadow: boolean;
  traffic: Traffic | undefined;
}

function* recentById(activity: Iterable<RuleActivity>, shadow: boolean): Work<Map<string, Recent>> {
  const byId = new Map<string, Recent>();
  for (const { id, domain, name, allowedTrend, deniedTrend } of activity) {
    yield;
    if (allowedTrend.length + deniedTrend.length === 0) continue;
    const recent = byId.get(id) ?? { domain, name, over: 0, hits: 0, shadow, traffic: undefined };
    recent.over += sum(deniedTrend);
    recent.hits += sum(deniedTrend) + sum(allowedTrend);
    byId.set(id, recent);
  }
  return byId;
}

/** In file order, and then the tallies that have no rule. */
function* allRows({ rules }: RuleSet, byId: ReadonlyMap<string, Recent>): Work<Row[]> {
  const unclaimed = new Set(byId.values());
  const rows: Row[] = [];
  for (const rule of rules) {
    const recent = byId.get(ruleId(rule));
    if (recent && unclaimed.delete(recent)) recent.shadow ||= rule.shadowMode;
    rows.push({ rule, recent });
    yield;
  }
  return rows.concat(Array.from(unclaimed, (recent) => ({ rule: undefined, recent })));
}

function withHits(traffic: Traffic, { allowedTrend, deniedTrend }: RuleActivity, shadow: boolean): Traffic {
  const over = shadow ? 'shadowed' : 'denied';
  return {
    ...traffic,
    allowed: addTrends(traffic.allowed, allowedTrend),
    [over]: addTrends(traffic[over], deniedTrend),
  };
}

function describe({ rule, recent }: Row): Pick<RuleStatus, 'domain' | 'name' | 'facts'> {
  const { domain = '', name = '' } = rule
    ? { domain: toText(rule.domain), name: ruleName(rule) }
    : (recent ?? {});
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
  activity: () => Iterable<RuleActivity>,
  { filter, order }: StatusQuery,
): Work<Pick<Status, 'traffic' | 'rules' | 'matchingRules'>> {
  const byId = yield* recentById(activity(), shadowMode);
  const words = filter.toLowerCase().split(/\s+/).filter(Boolean);
  let matching: Row[] = [];
  for (const row of yield* allRows(rules, byId)) {
    if (words.length === 0 || mentions(row, words)) matching.push(row);
    yield;
  }
  const lead = (count: 'over' | 'hits', a: Row, b: Row) =>
    (b.recent?.[count] ?? 0) - (a.recent?.[count] ?? 0);
  if (order !== 'file')
    matching = yield* sorted(
      matching,
      (a, b) => (order === 'denied' && lead('over', a, b)) || lead('hits', a, b),
    );
  const listed = matching.slice(0, MAX_LISTED);
  for (const { recent } of listed) if (recent) recent.traffic = NO_TRAFFIC;

  let traffic = NO_TRAFFIC;
  for (const each of activity()) {
    const recent = byId.get(each.id);
    if (recent) traffic = withHits(traffic, each, recent.shadow);
    if (recent?.traffic) recent.traffic = withHits(recent.traffic, each, recent.shadow);
    yield;
  }
  const statusOf = (row: Row) => ({
    ...describe(row),
    shadow: row.recent?.shadow ?? row.rule?.shadowMode === true,
    ...(row.recent?.traffic ?? NO_TRAFFIC),
  });
  return { traffic, rules: listed.map(statusOf), matchingRules: matching.length };
}
