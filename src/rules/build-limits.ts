import { algorithmOf } from '../counting/algorithms/table.js';
import { createLimit } from '../counting/create-limit.js';
import {
  ALGORITHMS,
  DEFAULT_ALGORITHM,
  type Limit,
  MAX_UINT32,
  MAX_WINDOW_MS,
  UNIT_MS,
  UNITS,
} from '../model/limit.js';
import { quote, type Report, suggest } from './problem.js';
import type { Rule } from './rule.js';
import type { LimitSpec, Placed } from './spec.js';

/** Each limit of a list is a counter that every matching call must charge. */
const MAX_LIMITS_PER_RULE = 32;

/** Checks one rule's `rate_limit`. The result means nothing if errors were reported. */
export function buildLimits(
  specs: readonly LimitSpec[],
  calendarMonths: boolean,
  report: Report,
): Pick<Rule, 'limits' | 'unlimited' | 'names' | 'replaces'> {
  const names = [...new Set(specs.flatMap((spec) => spec.name || []))];
  const limits: Limit[] = [];
  const excess = specs[MAX_LIMITS_PER_RULE];
  if (excess) report.error(excess.at?.(), `a rule may have at most ${MAX_LIMITS_PER_RULE} limits`);
  for (const spec of specs.slice(0, MAX_LIMITS_PER_RULE)) {
    for (const name of spec.replaces ?? []) {
      const at = spec.at?.('replaces');
      if (!name && !spec.damaged) report.error(at, 'each item of "replaces" needs a "name"');
      if (names.includes(name)) report.error(at, `a rule cannot replace itself (${quote(name)})`);
    }
    if (spec.unlimited) {
      checkUnlimited(spec, specs.length, report);
      continue;
    }
    const limit = buildLimit(spec, calendarMonths, report);
    if (!limit) continue;
    if (limits.some((other) => other.algorithm === limit.algorithm && other.windowMs === limit.windowMs)) {
      report.error(spec.at?.(), 'two limits with the same algorithm and window would share one counter');
    }
    limits.push(limit);
  }
  const replaces = [...new Set(specs.flatMap((spec) => spec.replaces ?? []))];
  const unlimited = specs.some((spec) => spec.unlimited);
  return { limits: tight(limits), unlimited, names: tight(names), replaces: tight(replaces) };
}

const NONE: readonly never[] = [];

/** A list that has grown keeps room for more, and there may be tens of thousands of rules. */
function tight<Item>(items: readonly Item[]): readonly Item[] {
  return items.length === 0 ? NONE : items.slice();
}

/** Reports a count that is present and out of range. */
export function checkCount(
  spec: Placed,
  { field, count, min }: { field: string; count: number | undefined; min: number },
  report: Report,
): void {
  if (count === undefined || (Number.isInteger(count) && count >= min && count <= MAX_UINT32)) return;
  const cause = `"${field}" must be a whole number from ${min} to ${MAX_UINT32}, not ${count}`;
  report.error(spec.at?.(field), cause);
}

function unitIn(spec: LimitSpec) {
  const name = spec.unit?.trim().toLowerCase();
  return UNITS.find((unit) => unit === name);
}

function checkUnlimited(spec: LimitSpec, listLength: number, report: Report): void {
  if (listLength > 1) report.error(spec.at?.('unlimited'), '"unlimited" cannot be one of several limits');
  const others = {
    unit: unitIn(spec),
    unit_multiplier: spec.unitMultiplier,
    algorithm: spec.algorithm,
    burst: spec.burst,
    charge_rejected: spec.chargeRejected,
  };
  for (const [field, value] of Object.entries(others)) {
    if (value !== undefined) report.error(spec.at?.(field), `an unlimited rule cannot have "${field}"`);
  }
  if (spec.requestsPerUnit) {
    report.warn(spec.at?.('requests_per_unit'), '"requests_per_unit" is ignored: the rule is unlimited');
  }
}

function buildLimit(spec: LimitSpec, calendarMonths: boolean, report: Report): Limit | undefined {
  const { requestsPerUnit: requests = 0, unitMultiplier = 1, burst, chargeRejected, name } = spec;
  checkCount(spec, { field: 'requests_per_unit', count: requests, min: 0 }, report);
  checkCount(spec, { field: 'unit_multiplier', count: unitMultiplier, min: 1 }, report);
  checkCount(spec, { field: 'burst', count: burst, min: 0 }, report);

  const unit = unitIn(spec);
  if (!unit && spec.unit) {
    report.error(spec.at?.('unit'), `unknown unit ${quote(spec.unit)}; ${suggest(spec.unit, UNITS)}`);
  } else if (!unit && !spec.damaged) {
    report.error(spec.at?.(), `a limit needs a "unit" (${UNITS.join(', ')}) or "unlimited: true"`);
  }
  const written = spec.algorithm || DEFAULT_ALGORITHM;
  const algorithm = ALGORITHMS.find((known) => known === written.trim().toLowerCase());
  if (!algorithm) {
    const cause = `unknown algorithm ${quote(written)}; ${suggest(written, ALGORITHMS)}`;
    report.error(spec.at?.('algorithm'), cause);
  } else if (burst !== undefined && !spec.damaged) {
    if (!algorithmOf({ algorithm }).hasBurst) {
      report.error(spec.at?.('burst'), '"burst" needs "algorithm: token_bucket"');
    } else if (burst > 0 && requests === 0) {
      report.error(spec.at?.('burst'), '"burst" needs "requests_per_unit" above 0, or it would never refill');
    } else if (burst === 0 && requests > 0) {
      report.warn(spec.at?.('burst'), '"burst" is 0, so every request is denied');
    }
  }
  if (spec.requestsPerUnit === undefined) {
    report.warn(spec.at?.(), 'this limit has no "requests_per_unit", so every request is denied');
  }
  if (!unit || !algorithm) return undefined;
  const windowMs = UNIT_MS[unit] * unitMultiplier;
  if (windowMs > MAX_WINDOW_MS) {
    report.error(
      spec.at?.('unit_multiplier'),
      `a window may be at most ${MAX_WINDOW_MS / UNIT_MS.year} years`,
    );
  }
  return createLimit({ requests, windowMs, algorithm, burst, chargeRejected, calendarMonths, name });
}
