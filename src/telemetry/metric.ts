import type { Work } from '../base/slices.js';

export type Labels = Readonly<Record<string, string>>;

export interface Sample {
  readonly labels: Labels;
  readonly value: number;
  /** For the parts of a histogram or a summary. */
  readonly metricName?: string;
}

/** Some samples of one metric, as they stand now. It is plain data, so that a worker can send it to another. */
export interface Metric {
  readonly name: string;
  readonly help: string;
  /** `untyped` is a counter whose name cannot end in `_total`. */
  readonly type: 'counter' | 'gauge' | 'histogram' | 'summary' | 'untyped';
  /** How the figures of several workers become one; by default, their sum. */
  readonly combine?: 'min' | 'max';
  readonly values: readonly Sample[];
}

/** Stands for one that is left out, so that a scrape can be interrupted however many are. */
export const NO_METRIC: Metric = { name: '', help: '', type: 'untyped', values: [] };

type Reading = number | readonly Sample[];

const samplesOf = (reading: Reading) =>
  typeof reading === 'number' ? [{ labels: {}, value: reading }] : reading;

export function counter(name: string, help: string, reading: Reading): Metric {
  return { name, help, type: 'counter', values: samplesOf(reading) };
}

export function gauge(name: string, help: string, reading: Reading, combine?: Metric['combine']): Metric {
  return { name, help, type: 'gauge', combine, values: samplesOf(reading) };
}

/** A sample for each of `counts`, with its name as the value of `label`. */
export function byLabel(label: string, counts: Readonly<Record<string, number>>): Sample[] {
  return Object.entries(counts).map(([name, value]) => ({ labels: { [label]: name }, value }));
}

/** Counts for each bound, the last for what is above them all. They are not cumulative. */
export interface Distribution {
  readonly bounds: readonly number[];
  readonly counts: Iterable<number>;
  readonly sum: number;
}

export function totalsOf(
  name: string,
  labels: Labels,
  { sum, count }: { sum: number; count: number },
): Sample[] {
  return [
    { metricName: `${name}_sum`, labels, value: sum },
    { metricName: `${name}_count`, labels, value: count },
  ];
}

export function histogramSamples(
  name: string,
  labels: Labels,
  { bounds, counts, sum }: Distribution,
): Sample[] {
  let count = 0;
  const buckets = Array.from(counts, (inBucket, index) => {
    count += inBucket;
    return {
      metricName: `${name}_bucket`,
      labels: { ...labels, le: String(bounds[index] ?? '+Inf') },
      value: count,
    };
  });
  return [...buckets, ...totalsOf(name, labels, { sum, count })];
}

/** A metric with a series for each rule is given so many rules at a time. */
const BATCH_SIZE = 32;

/** There is always one, so that a metric with no series is still declared. */
export function* batchesOf<Item>(items: Iterable<Item>): Generator<Item[]> {
  let batch: Item[] = [];
  for (const item of items) {
    if (batch.length === BATCH_SIZE) {
      yield batch;
      batch = [];
    }
    batch.push(item);
  }
  yield batch;
}

/** One metric, with one value for each series: its name and labels as Prometheus writes them. */
export interface Family extends Omit<Metric, 'values'> {
  readonly series: Map<string, number>;
}

// prom-client formats a registry in one go, which holds the thread for 160 ms at 5,000 rules.
const escaped = (text: string) => text.replace(/[\\\n]/g, (found) => (found === '\n' ? '\\n' : '\\\\'));

function seriesOf(name: string, { labels, metricName = name }: Sample): string {
  const pairs = Object.entries(labels).map(
    ([label, value]) => `${label}="${escaped(value).replaceAll('"', '\\"')}"`,
  );
  return pairs.length === 0 ? metricName : [metricName, '{', pairs.join(), '}'].join('');
}

const add = (a: number, b: number) => a + b;

/** Leaves one family for each name, and in it one value for each series. */
export function* mergeMetrics(metrics: Iterable<Metric>): Work<Family[]> {
  const families = new Map<string, Family>();
  for (const { values, ...about } of metrics) {
    const family = families.get(about.name) ?? { ...about, series: new Map<string, number>() };
    families.set(about.name, family);
    const combine = about.combine ? Math[about.combine] : add;
    for (const sample of values) {
      const series = seriesOf(about.name, sample);
      const earlier = family.series.get(series);
      family.series.set(series, earlier === undefined ? sample.value : combine(earlier, sample.value));
    }
    yield;
  }
  families.delete(NO_METRIC.name);
  return [...families.values()];
}

/** The lines of Prometheus's text format. */
export function* formatMetrics(families: readonly Family[]): Generator<string> {
  for (const { name, help, type, series } of families) {
    yield `# HELP ${name} ${escaped(help)}\n# TYPE ${name} ${type}`;
    for (const [id, value] of series) yield `${id} ${value}`;
    yield '';
  }
}
