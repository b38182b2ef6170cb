import { toText } from '../base/bytes.js';
import { TokenwellError } from '../base/errors.js';
import type { Context } from '../engine/context.js';
import { applyReplaces, type Resolved, resolve } from '../engine/resolve.js';
import type { Call, Status } from '../model/call.js';
import { describeRate } from '../model/limit.js';
import { describeMiss, describeRule } from '../rules/describe-rule.js';
import type { RuleSet } from '../rules/rule-set.js';
import { decodeCall } from '../wire/call-codec.js';
import { decodeVerdict } from '../wire/verdict-decoder.js';
import type { Logger } from './log.js';
import { clip, ruleName, showsValue } from './rule-names.js';

/** Of a call's descriptors, and of a descriptor's entries, so that no caller can make a line huge. */
const MAX_DESCRIBED = 16;
const HIDDEN_VALUE = '<value>';

/** Each key, with the caller's value only where the rule asks for it. */
function entriesOf({ descriptor, rule }: Resolved): string[] {
  return descriptor.entries.slice(0, MAX_DESCRIBED).map(({ key, value }, depth) => {
    const step = rule?.steps[depth];
    return toText(rule && step && showsValue(rule, step) ? `${clip(key)}=${clip(value)}` : clip(key));
  });
}

/** What limits the descriptor, or why nothing does. */
function reasonOf({ domain, descriptor: { entries }, source, rule, key }: Resolved, rules: RuleSet): object {
  if (rule) return { rule: ruleName(rule), limit: describeRule(rule).join('; ') };
  if (source === 'override' || source === 'bucket')
    return { rule: `(${source})`, limit: key.limits.map(describeRate).join('; ') };
  if (source === 'replaced') return { noLimit: 'the rule of another descriptor replaces its rule' };
  const hidden = entries.map((entry) => ({ key: clip(entry.key), value: HIDDEN_VALUE }));
  return { noLimit: describeMiss(rules.explain(domain, entries), hidden) };
}

function describeDescriptors(call: Call, statuses: readonly Status[], { rules, options }: Context): object[] {
  const resolved = call.descriptors.map((descriptor) => resolve(rules, call.domain, descriptor, options));
  return applyReplaces(resolved)
    .slice(0, MAX_DESCRIBED)
    .map((item, index) => {
      const status = statuses[index];
      const outcome = status?.limit && { over: status.over, remaining: status.remaining };
      return { keys: entriesOf(item), ...reasonOf(item, rules), ...outcome };
    });
}

/** Writes one debug line for a ShouldRateLimit call. It works from the messages, so the engine knows nothing of it. */
export async function logCall(
  request: Buffer,
  answer: Promise<Buffer>,
  { context, log }: { context: Context; log: Logger },
): Promise<void> {
  // A reload may come before the answer does.
  const asAsked = { ...context };
  let domain: string | undefined;
  try {
    const call = decodeCall(request);
    domain = toText(clip(call.domain));
    const { over, statuses } = decodeVerdict(await answer);
    const descriptors = describeDescriptors(call, statuses, asAsked);
    const omitted = call.descriptors.length - descriptors.length || undefined;
    log.debug({ domain, code: over ? 'OVER_LIMIT' : 'OK', descriptors, omitted }, 'call answered');
  } catch (error) {
    // The code alone: a message may quote what the caller sent.
    log.debug({ domain, code: error instanceof TokenwellError ? error.code : 'INTERNAL' }, 'call failed');
  }
}
