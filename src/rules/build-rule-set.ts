import { type Bytes, toBytes } from '../base/bytes.js';
import { atOnce, type Work } from '../base/slices.js';
import { MAX_ENTRIES } from '../model/call.js';
import { buildLimits, checkCount } from './build-limits.js';
import { Level } from './level.js';
import { formatPosition, type Problem, quote, Report } from './problem.js';
import { parseRange, type Range } from './range-tree.js';
import type { Rule, Step } from './rule.js';
import { RuleSet } from './rule-set.js';
import type { DescriptorSpec, DomainSpec, Placed } from './spec.js';

export interface BuildOptions {
  /** A domain may be stated more than once; its descriptors are joined. */
  readonly mergeDomains?: boolean | undefined;
  readonly calendarMonths?: boolean | undefined;
}

export interface BuiltRules {
  readonly ruleSet: RuleSet;
  readonly warnings: Problem[];
}

const NOWHERE: Placed = {};

/** A level being filled, and the way to it. */
interface Parent {
  readonly domain: Bytes;
  readonly path: string;
  readonly steps: readonly Step[];
  readonly level: Level;
  readonly seen: Map<string, Placed>;
}

interface Build {
  readonly rules: Rule[];
  readonly calendarMonths: boolean;
  readonly report: Report;
}

/** Checks what the specs mean and indexes them. Throws a `RulesError` with all that `report` then holds. */
export function buildRuleSet(
  specs: readonly DomainSpec[],
  options?: BuildOptions,
  report?: Report,
): BuiltRules {
  return atOnce(buildingRuleSet(specs, options, report));
}

/** The same, a rule at a time. */
export function* buildingRuleSet(
  specs: Iterable<DomainSpec>,
  options: BuildOptions = {},
  report = new Report(),
): Work<BuiltRules> {
  const build: Build = { rules: [], calendarMonths: options.calendarMonths ?? false, report };
  const roots = new Map<Bytes, Parent & { spec: DomainSpec }>();
  for (const spec of specs) {
    const domain = toBytes(spec.domain);
    const earlier = domain ? roots.get(domain) : undefined;
    if (!domain && !spec.damaged) report.error(spec.at?.('domain'), '"domain" is missing or empty');
    if (earlier && !options.mergeDomains) {
      const cause = `domain ${quote(spec.domain)} is already defined${placeOf(earlier.spec, 'domain')}`;
      report.error(spec.at?.('domain'), `${cause}; rename one, or join them with --merge-domains`);
    }
    const fresh = { domain, path: spec.domain, steps: [], level: new Level(), seen: new Map(), spec };
    if (!earlier) roots.set(domain, fresh);
    const root = (options.mergeDomains && earlier) || fresh;
    for (const descriptor of spec.descriptors) yield* addDescriptor(descriptor, root, build);
  }
  const warnings = report.finish();
  const levels = new Map([...roots].map(([domain, root]) => [domain, root.level]));
  return { ruleSet: new RuleSet(levels, build.rules), warnings };
}

function placeOf(spec: Placed, field?: string): string {
  return spec.at ? ` at ${formatPosition(spec.at(field))}` : '';
}

function* addDescriptor(spec: DescriptorSpec, parent: Parent, build: Build): Work {
  yield;
  const { report } = build;
  if (parent.steps.length === MAX_ENTRIES) {
    report.error(spec.at?.(), `descriptors may be nested at most ${MAX_ENTRIES} deep`);
    return;
  }
  const range = rangeOf(spec, report);
  const step = stepOf(spec, report);
  const value = spec.cidr || spec.value;
  const identity = JSON.stringify([spec.key, spec.value || '', range?.text ?? spec.cidr ?? '']);
  const twin = parent.seen.get(identity);
  if (twin) {
    const name = quote(value ? `${spec.key}=${value}` : spec.key);
    report.error(spec.at?.(), `descriptor ${name} is already defined${placeOf(twin)}`);
  }
  if (spec.key && !spec.damaged && !twin) parent.seen.set(identity, spec.at ? spec : NOWHERE);

  const place = {
    domain: parent.domain,
    path: `${parent.path}.${spec.key}${value ? `_${value}` : ''}`,
    steps: parent.steps.concat(step),
  };
  const rule = ruleOf(spec, place, build);
  if (rule) build.rules.push(rule);
  const next = spec.descriptors?.length ? new Level() : undefined;
  parent.level.add({ step, rule, next }, range);
  if (!next) return;
  const below = { ...place, level: next, seen: new Map() };
  for (const child of spec.descriptors ?? []) yield* addDescriptor(child, below, build);
}

function rangeOf(spec: DescriptorSpec, report: Report): Range | undefined {
  if (spec.cidr === undefined) return undefined;
  const at = spec.at?.('cidr');
  if (spec.value) report.error(at, 'a descriptor has either "value" or "cidr", not both');
  if (spec.key.includes('*')) report.error(at, '"cidr" cannot be used with a "*" in the key');
  const range = parseRange(spec.cidr.trim());
  if (!range) report.error(at, `${quote(spec.cidr)} is not a range such as 10.0.0.0/8 or 2001:db8::/32`);
  if (range?.hasHostBits) {
    report.warn(at, `${quote(spec.cidr)} has bits set past its prefix; it is read as ${range.text}`);
  }
  return range;
}

function stepOf(spec: DescriptorSpec, report: Report): Step {
  const { key, value = '', cidr, shareThreshold: shared = false, valueToMetric = false } = spec;
  if (!key && !spec.damaged) report.error(spec.at?.('key'), 'a descriptor needs a "key"');
  let kind: Step['kind'] = value ? 'exact' : 'any';
  if (key.includes('*') || value.includes('*')) kind = 'wildcard';
  if (cidr !== undefined) kind = 'cidr';
  if (shared && kind !== 'wildcard' && kind !== 'cidr' && !spec.damaged) {
    report.error(spec.at?.('share_threshold'), '"share_threshold" needs a "value" with a "*", or a "cidr"');
  }
  return { key: toBytes(key), kind, value: toBytes(cidr ?? value), shared, valueToMetric };
}

function ruleOf(
  spec: DescriptorSpec,
  place: Pick<Rule, 'domain' | 'path' | 'steps'>,
  { calendarMonths, report }: Build,
): Rule | undefined {
  const { limits = [], maxConcurrent, metadata } = spec;
  if (limits.length === 0 && maxConcurrent === undefined) return undefined;
  checkCount(spec, { field: 'max_concurrent', count: maxConcurrent, min: 1 }, report);
  const built = buildLimits(limits, calendarMonths, report);
  // Spelt out, so that every rule has one shape on the hot path.
  return {
    domain: place.domain,
    steps: place.steps,
    path: place.path,
    limits: built.limits,
    unlimited: built.unlimited,
    names: built.names,
    replaces: built.replaces,
    shadowMode: spec.shadowMode ?? false,
    quotaMode: spec.quotaMode ?? false,
    detailedMetric: spec.detailedMetric ?? false,
    metadata: metadata && Object.keys(metadata).length > 0 ? metadata : undefined,
    maxConcurrent,
  };
}
