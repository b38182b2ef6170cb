import { type Metric as ClientMetric, Registry } from 'prom-client';

export type Labels = Readonly<Record<string, string>>;

export interface Sample {
  readonly labels: Labels;
  readonly value: number;
  /** For the parts of a histogram. */
  readonly metricName?: string;
}

/** One metric as it stands now. It is plain data, so that a worker can send it to another. */
export interface Metric {
  readonly name: string;
  readonly help: string;
  /** `untyped` is a counter whose name cannot end in `_total`. */
  readonly type: 'counter' | 'gauge' | 'histogram' | 'untyped';
  /** How the figures of several workers become one; by default, their sum. */
  readonly combine?: 'min' | 'max';
  readonly values: readonly Sample[];
}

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

/** Leaves one metric for each name, and in it one sample for each set of labels. */
export function mergeMetrics(metrics: readonly Metric[]): Metric[] {
  const merged = new Map<string, { metric: Metric; samples: Map<string, Sample> }>();
  for (const metric of metrics) {
    const samples = merged.get(metric.name)?.samples ?? new Map<string, Sample>();
    merged.set(metric.name, { metric, samples });
    const combine = metric.combine ? Math[metric.combine] : (a: number, b: number) => a + b;
    for (const sample of metric.values) {
      const id = `${sample.metricName}${JSON.stringify(sample.labels)}`;
      const earlier = samples.get(id);
      samples.set(id, earlier ? { ...sample, value: combine(earlier.value, sample.value) } : sample);
    }
  }
  return [...merged.values()].map(({ metric, samples }) => ({ ...metric, values: [...samples.values()] }));
}

/** Prometheus's text format. The metrics must have been merged. */
export function formatMetrics(metrics: readonly Metric[]): Promise<string> {
  const registry = new Registry();
  // A registry asks no more of a metric than this, though its types want one of its own classes.
  for (const metric of metrics)
    registry.registerMetric({ ...metric, get: () => metric } as unknown as ClientMetric);
  return registry.metrics();
}
