import { toBytes } from '../../base/bytes.js';
import { hasCode } from '../../base/errors.js';
import type { Context } from '../../engine/context.js';
import { inspect } from '../../engine/inspect.js';
import { resolve } from '../../engine/resolve.js';
import { describeRate } from '../../model/limit.js';
import { describeRule } from '../../rules/describe-rule.js';
import { whyNoRule } from '../../rules/explain-descriptor.js';
import { escapeInvisible } from '../../rules/problem.js';
import { ruleName } from '../../telemetry/rule-names.js';
import { maskKey } from './mask.js';
import type { Explained, ExplainQuery } from './page/model.js';

/** Which rule applies to a descriptor and what it has left, or why none does. It spends nothing. */
export async function explain(context: Context, query: ExplainQuery, secret: string): Promise<Explained> {
  const { rules, options } = context;
  const domain = toBytes(query.domain);
  const entries = query.entries.map(({ key, value }) => ({ key: toBytes(key), value: toBytes(value) }));
  const rule = rules.match(domain, entries);
  if (!rule) return { miss: escapeInvisible(whyNoRule(rules, domain, entries)) };
  const [state] = await inspect(context, { domain, descriptors: [{ entries }] }).catch((error) => {
    if (hasCode(error, 'UNAVAILABLE')) return [];
    throw error;
  });
  return {
    rule: escapeInvisible(ruleName(rule)),
    facts: describeRule(rule).map(escapeInvisible),
    mask: maskKey(resolve(rules, domain, { entries }, options).key.id, secret),
    usage: state?.limits.map((limit) => {
      const { remaining, capacity, resetMs } = limit;
      return { rate: describeRate(limit), remaining, capacity, resetMs };
    }),
  };
}
