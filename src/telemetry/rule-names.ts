import { type Bytes, toText } from '../base/bytes.js';
import type { Entry } from '../model/call.js';
import { describeStep } from '../rules/describe-rule.js';
import type { Rule, Step } from '../rules/rule.js';

const MAX_TEXT_LENGTH = 128;
const IPV4 = /\d{1,3}(?:\.\d{1,3}){3}/g;
const UNSAFE_IN_STAT = /[:|\p{Cc}\u2028\u2029]/gu;

/** The start of a caller's text, copied, because a slice would keep the whole message alive. */
export function clip(bytes: Bytes): Bytes {
  if (bytes.length <= MAX_TEXT_LENGTH) return bytes;
  return Buffer.from(bytes.slice(0, MAX_TEXT_LENGTH), 'latin1').toString('latin1');
}

/** The same for a rule before and after a reload, whatever its limits. */
export function ruleId({ domain, steps }: Rule): string {
  return JSON.stringify([domain, ...steps.map(({ key, kind, value }) => [key, kind, value])]);
}

/** For people: `plan=free > user`. */
export function ruleName({ steps }: Rule): string {
  return steps.map(describeStep).join(' > ');
}

/** Whether the rule asks for the caller's value at this step to be shown. */
export function showsValue(rule: Rule, step: Step): boolean {
  return (rule.detailedMetric || step.valueToMetric) && step.kind !== 'exact' && !step.shared;
}

/** A descriptor's entries, with the caller's values only where the rule asks and its own elsewhere. */
export function shownEntries(rule: Rule, entries: readonly Entry[]): Entry[] {
  return rule.steps.map((step, depth) => ({
    key: step.key,
    value: showsValue(rule, step) ? clip(entries[depth]?.value ?? '') : step.value,
  }));
}

/** `domain.key_value.key`, as in `Rule.path`. */
export function statPath(domain: Bytes, entries: readonly Entry[]): Bytes {
  let path = domain;
  for (const { key, value } of entries) path += value === '' ? `.${key}` : `.${key}_${value}`;
  return path;
}

/** envoyproxy/ratelimit's spelling of a path in a stat's name, and with nothing that could end a line. */
export function statName(path: Bytes): string {
  return toText(path)
    .replace(UNSAFE_IN_STAT, '_')
    .replace(IPV4, (address) => address.replaceAll('.', '_'));
}
