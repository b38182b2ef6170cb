import { toText } from '../../core/bytes.js';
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

type Described = Omit<RuleStatus, keyof Traffic>;

/** Kept, because the page asks every few seconds and there may be thousands of rules. */
const described = new WeakMap<RuleSet, Map<string, Described>>();

function describe(rule: Rule): Described {
  return {
    domain: escapeInvisible(toText(rule.domain)),
    name: escapeInvisible(ruleName(rule)),
    facts: describeRule(rule).map(escapeInvisible),
    shadow: rule.shadowMode,
  };
}

function allRules(ruleSet: RuleSet, activity: readonly RuleActivity[], shadowMode: boolean): RuleStatus[] {
  const byId = described.get(ruleSet) ?? new Map(ruleSet.rules.map((rule) => [ruleId(rule), describe(rule)]));
  described.set(ruleSet, byId);
  const rows = new Map<string, RuleStatus>(
    Array.from(byId, ([id, rule]) => [id, { ...rule, ...NO_TRAFFIC }]),
  );
  for (const { id, domain, name, allowedTrend, deniedTrend } of activity) {
    const facts = [FACTS.get(name) ?? 'no longer in force'];
    const rule = byId.get(id) ?? {
      domain: escapeInvisible(domain),
      name: escapeInvisible(name),
      facts,
      shadow: false,
    };
    const shadow = rule.shadow || shadowMode;
    rows.set(id, {
      ...rule,
      ...NO_TRAFFIC,
      shadow,
      allowed: allowedTrend,
      [shadow ? 'shadowed' : 'denied']: deniedTrend,
    });
  }
  return [...rows.values()];
}

/** The traffic of all rules together, and the first few of those that the page asked for. */
export function ruleStatus(
  { rules, shadowMode }: { rules: RuleSet; shadowMode: boolean },
  activity: readonly RuleActivity[],
  { filter, order }: StatusQuery,
): Pick<Status, 'traffic' | 'rules' | 'matchingRules'> {
  const rows = allRules(rules, activity, shadowMode);
  const total = (kind: keyof Traffic) =>
    rows
      .map((row) => row[kind])
      .filter((trend) => trend.length > 0)
      .reduce(addTrends, []);
  const words = filter.toLowerCase().split(/\s+/).filter(Boolean);
  const matching = rows
    .filter(({ domain, name, facts }) =>
      words.every((word) => `${domain} ${name} ${facts}`.toLowerCase().includes(word)),
    )
    .map((row) => {
      const over = sum(row.denied) + sum(row.shadowed);
      return { row, over, hits: over + sum(row.allowed) };
    });
  if (order !== 'file') matching.sort((a, b) => (order === 'denied' && b.over - a.over) || b.hits - a.hits);
  return {
    traffic: { allowed: total('allowed'), denied: total('denied'), shadowed: total('shadowed') },
    rules: matching.slice(0, MAX_LISTED).map(({ row }) => row),
    matchingRules: matching.length,
  };
}
