import { readFileSync } from 'node:fs';
import { messageOf } from '../../base/errors.js';
import { decodeText } from '../../rules/files/yaml/decode-text.js';
import { describeNode, Fields } from '../../rules/files/yaml/fields.js';
import { locator, parseYaml, type YamlNode } from '../../rules/files/yaml/parse-yaml.js';
import { isNull, parseNumber } from '../../rules/files/yaml/scalars.js';
import { quote, Report, suggest } from '../../rules/problem.js';
import { goPattern } from '../go-pattern.js';
import type { Mapper, Mapping, Observation } from './mapper.js';

/** What statsd_exporter takes when a file says nothing. */
const BUILT_IN: Options = {
  matchType: 'glob',
  observerType: 'summary',
  buckets: [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10],
  quantiles: [0.5, 0.9, 0.99],
};
const GLOB = /^(\*|[a-z_][\w-]*)(\.(\*|\w[\w-]*))*$/i;
const NAME_TEMPLATE = /^(?!\d)(\w|\$\{?\d+\}?)+$/;
/** Prometheus keeps the rest for itself. */
const LABEL = /^(?!__|le$|quantile$)[a-z_]\w*$/i;

/** What `defaults` can say, and each mapping can say again. */
interface Options {
  readonly matchType: 'glob' | 'regex';
  readonly observerType: Observation['type'];
  readonly buckets: readonly number[];
  readonly quantiles: readonly number[];
}

function fail(fields: Fields, name: string, cause: string): undefined {
  return fields.fail(fields.placed().at?.(name) ?? { file: '', line: 1, column: 1 }, `"${name}" ${cause}`);
}

function choice<Choice extends string>(fields: Fields, name: string, choices: readonly Choice[]) {
  const text = fields.text(name);
  if (!text) return undefined;
  return (
    choices.find((each) => each === text) ??
    fail(fields, name, `cannot be ${quote(text)}; ${suggest(text, choices)}`)
  );
}

function numberOf(node: YamlNode | undefined): number {
  if (node?.kind !== 'scalar') return Number.NaN;
  return /^\+?\.inf$/i.test(node.text) ? Number.POSITIVE_INFINITY : (parseNumber(node.text) ?? Number.NaN);
}

function readBuckets(fields: Fields | undefined): number[] | undefined {
  const node = fields?.node('buckets');
  if (!fields || !node) return undefined;
  const bounds = node.kind === 'list' ? node.items.map(numberOf) : [Number.NaN];
  if (!bounds.every((bound, index) => bound > (bounds[index - 1] ?? Number.NEGATIVE_INFINITY)))
    return fail(fields, 'buckets', 'must be a list of numbers, each above the one before');
  return bounds.length > 0 ? bounds.filter(Number.isFinite) : undefined;
}

function readQuantiles(fields: Fields | undefined): number[] | undefined {
  const quantiles = fields?.list('quantiles', (item) => {
    const quantile = numberOf(item.node('quantile'));
    if (!(quantile >= 0 && quantile <= 1)) fail(item, 'quantile', 'must be a number from 0 to 1');
    return quantile;
  });
  return quantiles?.length ? quantiles : undefined;
}

/** The last three each have an older spelling, which files in use still have. */
function readOptions(fields: Fields, defaults: Options): Options {
  const observerType = (name: string) => choice(fields, name, ['histogram', 'summary']);
  return {
    matchType: choice(fields, 'match_type', ['glob', 'regex']) ?? defaults.matchType,
    observerType: observerType('observer_type') ?? observerType('timer_type') ?? defaults.observerType,
    buckets: readBuckets(fields.mapping('histogram_options')) ?? readBuckets(fields) ?? defaults.buckets,
    quantiles:
      readQuantiles(fields.mapping('summary_options')) ?? readQuantiles(fields) ?? defaults.quantiles,
  };
}

function observationOf({ observerType: type, buckets, quantiles }: Options): Observation {
  return type === 'histogram' ? { type, buckets } : { type, quantiles };
}

function readPattern(fields: Fields, match: string, isGlob: boolean): RegExp | undefined {
  if (isGlob && GLOB.test(match))
    return new RegExp(`^${match.replaceAll('.', '\\.').replaceAll('*', '([^.]*)')}$`);
  if (isGlob)
    return fail(fields, 'match', 'must be names and * with dots between them, unless match_type is regex');
  try {
    return goPattern(match);
  } catch (error) {
    return fail(fields, 'match', `is not a usable pattern: ${messageOf(error)}`);
  }
}

/** Sorted, so that two mappings that give the same labels give the same series. */
function readLabels(fields: Fields | undefined): Record<string, string> {
  if (!fields) return {};
  const names = [...fields.byName.keys()].sort();
  for (const name of names) if (!LABEL.test(name)) fail(fields, name, 'cannot be the name of a label');
  return Object.fromEntries(names.map((name) => [name, fields.text(name) ?? '']));
}

function readMapping(fields: Fields, defaults: Options): (Mapping & { match: string })[] {
  const options = readOptions(fields, defaults);
  const isGlob = options.matchType === 'glob';
  const [match = '', name = ''] = [fields.text('match'), fields.text('name')];
  if (!NAME_TEMPLATE.test(name))
    fail(fields, 'name', 'must be given, in letters, digits, _ and groups such as $1');
  const scale = fields.node('scale') ? numberOf(fields.node('scale')) : 1;
  if (!(scale >= 0 && Number.isFinite(scale))) fail(fields, 'scale', 'must be a number, and not negative');
  const statType = choice(fields, 'match_metric_type', ['counter', 'gauge', 'observer', 'timer']);
  const mapping = {
    ...{ match, isGlob, name, scale },
    statType: statType === 'timer' ? ('observer' as const) : statType,
    drops: choice(fields, 'action', ['map', 'drop']) === 'drop',
    labels: readLabels(fields.mapping('labels')),
    help: fields.text('help') || undefined,
    observation: observationOf(options),
  };
  const pattern = readPattern(fields, match, isGlob);
  return pattern ? [{ ...mapping, pattern }] : [];
}

/** Sorts a glob with a name before one with a `*` in the same place. */
const vagueness = ({ match }: { match: string }) => match.replace(/[^.*]+/g, '0').replaceAll('*', '1');

function mapperOf(root: Fields | undefined): Mapper {
  const given = root?.mapping('defaults');
  const defaults = given ? readOptions(given, BUILT_IN) : BUILT_IN;
  const mappings = root?.list('mappings', (item) => readMapping(item, defaults)).flat() ?? [];
  const globs = mappings.filter(({ isGlob }) => isGlob);
  if (given?.boolean('glob_disable_ordering')) globs.sort((a, b) => vagueness(a).localeCompare(vagueness(b)));
  // Every glob is tried before any regular expression, wherever the file has them.
  return {
    mappings: [...globs, ...mappings.filter(({ isGlob }) => !isGlob)],
    observation: observationOf(defaults),
  };
}

/** Throws with the place and cause of every mistake. As in statsd_exporter, unknown keys are none. */
export function readMapper(file: string): Mapper {
  const report = new Report();
  const text = decodeText(readFileSync(file), file, report)?.replace(/\r\n?/g, '\n') ?? '';
  const [root] = parseYaml(text, locator(text, file), { report, aliasedWeight: 0 });
  const fields = root?.kind === 'mapping' ? new Fields(root, report) : undefined;
  if (root && !isNull(root) && !fields?.byName.has('mappings') && !fields?.byName.has('defaults'))
    report.error(root.at, `expected "mappings" or "defaults" at the top, in ${describeNode(root)}`);
  const mapper = mapperOf(fields);
  report.finish();
  return mapper;
}
