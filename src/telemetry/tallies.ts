import { type Bytes, toText } from '../base/bytes.js';
import type { Work } from '../base/slices.js';
import type { Entry } from '../model/call.js';
import type { Rule } from '../rules/rule.js';
import type { OnIncident } from './incidents.js';
import { ruleId, ruleName, shownEntries, showsValue, statName, statPath } from './rule-names.js';
import { Trend } from './trend.js';

export const MAX_TALLIES = 5000;
/** So many rules can each have all their values, so that one flooded rule leaves room for others. */
export const FULL_RULES = 5;
/** So many rules have series before their first hit, so that `rate()` sees that hit. */
const MAX_ANNOUNCED = 1000;

/** Running totals of hits under one stat name. */
export class Counts {
  allowed = 0;
  /** Over the limit, shadow mode or not. */
  denied = 0;
  /** The allowed hits that were near the limit. */
  near = 0;
  /** The denied hits that a shadow rule let through. */
  shadowed = 0;
  readonly stat: string;

  constructor(path: Bytes) {
    this.stat = statName(path);
  }
}

/** What is counted for one rule, or for one kind of descriptor that has no rule. */
export class Tally {
  allowed = 0;
  denied = 0;
  shadowed = 0;
  readonly allowedTrend = new Trend();
  readonly deniedTrend = new Trend();
  /** For the hits that are not counted under a value. */
  readonly plain: Counts;
  /** By stat path. Empty unless the rule asks for values. */
  readonly byValue = new Map<Bytes, Counts>();
  /** Tells which steps show their values; empty when none does. */
  shown = '';
  readonly id: string;
  readonly domain: string;
  readonly name: string;

  constructor({ id, domain, name, path }: { id: string; domain: Bytes; name: string; path: Bytes }) {
    this.id = id;
    this.domain = toText(domain);
    this.name = name;
    this.plain = new Counts(path);
  }
}

function shownSteps(rule: Rule): string {
  return rule.steps.flatMap((step, depth) => (showsValue(rule, step) ? [depth] : [])).join();
}

function withoutRule(kind: string, domain: Bytes): Tally {
  return new Tally({
    id: `${kind} ${domain}`,
    domain,
    name: `(${kind})`,
    path: `${domain || '_any'}._${kind}`,
  });
}

/** Finds the tally for a hit. There are only so many, whatever callers send and however rules change. */
export class Tallies {
  /** Descriptors counted under a coarser name than their own, for want of room. */
  readonly overflows = { rule_series: 0, value_series: 0 };
  /** A bucket's domain need not be in any file, so all of them share one tally. */
  readonly buckets = withoutRule('buckets', '');
  readonly #other = withoutRule('other', '');
  readonly #byId = new Map<string, Tally>();
  readonly #overrides = new Map<Bytes, Tally>();
  #byRule = new WeakMap<Rule, Tally>();
  #values = 0;
  readonly #maxValuesPerRule: number;
  readonly #onIncident: OnIncident;

  constructor(maxValuesPerRule: number, onIncident: OnIncident) {
    this.#maxValuesPerRule = maxValuesPerRule;
    this.#onIncident = onIncident;
  }

  all(): Tally[] {
    const shared = [this.buckets, this.#other].filter(({ allowed, denied }) => allowed + denied > 0);
    return [...this.#byId.values(), ...shared];
  }

  ofRule(rule: Rule): Tally {
    const tally = this.#byRule.get(rule) ?? this.#adopt(rule);
    if (tally === this.#other) this.overflows.rule_series++;
    return tally;
  }

  /** The domain is one that the rules have. */
  ofOverrides(domain: Bytes): Tally {
    let tally = this.#overrides.get(domain);
    if (tally) return tally;
    if (this.#byId.size >= MAX_TALLIES) {
      this.overflows.rule_series++;
      return this.#other;
    }
    tally = withoutRule('overrides', domain);
    this.#overrides.set(domain, tally);
    this.#byId.set(tally.id, tally);
    return tally;
  }

  /** For a rule that asks for values. */
  ofValues(tally: Tally, rule: Rule, entries: readonly Entry[]): Counts {
    const path = statPath(rule.domain, shownEntries(rule, entries));
    let counts = tally.byValue.get(path);
    if (counts) return counts;
    const cap = this.#maxValuesPerRule;
    if (tally.byValue.size >= cap || this.#values >= FULL_RULES * cap) {
      this.overflows.value_series++;
      this.#onIncident('metric_values_full', { domain: tally.domain, rule: tally.name, cap });
      return tally.plain;
    }
    counts = new Counts(path);
    tally.byValue.set(path, counts);
    this.#values++;
    return counts;
  }

  /** Counts carry over. Those of a rule that is gone stay too, until room runs short. */
  *setRules(rules: readonly Rule[]): Work {
    // Those that calls make meanwhile are of the new rules already.
    const known = new Map(this.#byId);
    const current = new Map<string, Rule>();
    for (const rule of rules) {
      const id = ruleId(rule);
      if (known.has(id)) current.set(id, rule);
      yield;
    }
    const crowded = this.#byId.size > MAX_TALLIES / 2;
    for (const [id, tally] of known) {
      const rule = current.get(id);
      this.#show(tally, rule ? shownSteps(rule) : '');
      if (!rule && crowded) this.#byId.delete(id);
      yield;
    }
    for (const [domain, { id }] of this.#overrides) if (!this.#byId.has(id)) this.#overrides.delete(domain);
    this.#byRule = new WeakMap();
    for (const rule of rules.slice(0, MAX_ANNOUNCED)) {
      this.#adopt(rule);
      yield;
    }
  }

  #adopt(rule: Rule): Tally {
    const id = ruleId(rule);
    let tally = this.#byId.get(id);
    if (!tally && this.#byId.size < MAX_TALLIES) {
      const { domain, steps } = rule;
      tally = new Tally({ id, domain, name: ruleName(rule), path: statPath(domain, steps) });
      tally.shown = shownSteps(rule);
      this.#byId.set(id, tally);
    }
    tally ??= this.#other;
    this.#byRule.set(rule, tally);
    return tally;
  }

  /** Values that are no longer asked for are forgotten. */
  #show(tally: Tally, shown: string): void {
    if (tally.shown === shown) return;
    tally.shown = shown;
    this.#values -= tally.byValue.size;
    tally.byValue.clear();
  }
}
