import { nearest, quote, type Report, suggest } from '../../problem.js';
import type { DescriptorSpec, DomainSpec, LimitSpec } from '../../spec.js';
import type { Fields } from './fields.js';

const KEYS = {
  'at the top of the file': ['domain', 'descriptors'],
  'in a descriptor': [
    'key',
    'value',
    'cidr',
    'rate_limit',
    'max_concurrent',
    'descriptors',
    'shadow_mode',
    'quota_mode',
    'detailed_metric',
    'value_to_metric',
    'share_threshold',
    'metadata',
  ],
  'under "rate_limit"': [
    'unit',
    'requests_per_unit',
    'unit_multiplier',
    'unlimited',
    'algorithm',
    'burst',
    'charge_rejected',
    'name',
    'replaces',
  ],
  'under "replaces"': ['name'],
};
type Place = keyof typeof KEYS;
const PLACES = Object.keys(KEYS) as Place[];
const ALL_KEYS = Object.values(KEYS).flat();

/** The reference ignores its own keys in the wrong place, so such files must load. Ours need not. */
const ADDITIONS = ['cidr', 'max_concurrent', 'unit_multiplier', 'algorithm', 'burst', 'charge_rejected'];

function checkKeys(fields: Fields, place: Place, report: Report): void {
  for (const [name, { keyAt }] of fields.byName) {
    if (KEYS[place].includes(name)) continue;
    // Somewhere to define anchors.
    if (place === 'at the top of the file' && name.startsWith('x-')) continue;
    const home = PLACES.find((other) => KEYS[other].includes(name));
    if (!home) fields.fail(keyAt, `unknown key ${quote(name)}; ${adviceOn(name, KEYS[place])}`);
    else if (ADDITIONS.includes(name)) fields.fail(keyAt, `"${name}" belongs ${home}`);
    else report.warn(keyAt, `"${name}" is ignored here; it belongs ${home}`);
  }
}

function adviceOn(name: string, keys: readonly string[]): string {
  if (/[^\S ]/.test(name)) return 'indent and separate with ordinary spaces';
  if (name.includes(':')) return 'a space must follow the colon';
  return suggest(name, !nearest(name, keys) && nearest(name, ALL_KEYS) ? ALL_KEYS : keys);
}

/** Reads one document of a limit file. */
export function readDomain(fields: Fields, report: Report): DomainSpec {
  checkKeys(fields, 'at the top of the file', report);
  return {
    domain: fields.text('domain') ?? '',
    descriptors: fields.list('descriptors', (item) => readDescriptor(item, report)),
    ...fields.placed(),
  };
}

function readDescriptor(fields: Fields, report: Report): DescriptorSpec {
  checkKeys(fields, 'in a descriptor', report);
  const { keyAt, value } = fields.byName.get('value') ?? {};
  if (value?.kind === 'scalar' && value.plain && value.text === '') {
    report.warn(keyAt, '"value" is blank, so every value matches');
  }
  return {
    key: fields.text('key') ?? '',
    value: fields.text('value'),
    cidr: fields.text('cidr'),
    limits: readLimits(fields, report),
    maxConcurrent: fields.number('max_concurrent'),
    shadowMode: fields.boolean('shadow_mode'),
    quotaMode: fields.boolean('quota_mode'),
    detailedMetric: fields.boolean('detailed_metric'),
    valueToMetric: fields.boolean('value_to_metric'),
    shareThreshold: fields.boolean('share_threshold'),
    metadata: fields.mapping('metadata')?.toJson(),
    descriptors: fields.list('descriptors', (item) => readDescriptor(item, report)),
    ...fields.placed(),
  };
}

function readLimits(descriptor: Fields, report: Report): LimitSpec[] {
  const node = descriptor.node('rate_limit');
  if (node?.kind === 'list') {
    if (node.items.length === 0) report.warn(node.at, '"rate_limit" is an empty list, so nothing is limited');
    return descriptor.list('rate_limit', (item) => readLimit(item, report));
  }
  const only = descriptor.mapping('rate_limit');
  return only ? [readLimit(only, report)] : [];
}

function readLimit(fields: Fields, report: Report): LimitSpec {
  checkKeys(fields, 'under "rate_limit"', report);
  return {
    unit: fields.text('unit'),
    unitMultiplier: fields.number('unit_multiplier'),
    requestsPerUnit: fields.number('requests_per_unit'),
    unlimited: fields.boolean('unlimited'),
    algorithm: fields.text('algorithm'),
    burst: fields.number('burst'),
    chargeRejected: fields.boolean('charge_rejected'),
    name: fields.text('name'),
    replaces: fields.list('replaces', (item) => {
      checkKeys(item, 'under "replaces"', report);
      return item.text('name') ?? '';
    }),
    ...fields.placed(),
  };
}
