import { batchesOf, type Metric, type Sample } from '../../telemetry/metric.js';
import type { Stat } from '../../telemetry/reference-stats.js';

/** For each metric, and for the stats. */
const MAX_SERIES = 50_000;

/** The running totals of workers that have died. */
export class RetiredTotals {
  readonly #metrics = new Map<string, { metric: Metric; samples: Map<string, Sample> }>();
  readonly #stats = new Map<string, number>();

  add(metrics: Iterable<Metric>, stats: Iterable<Stat>): void {
    for (const metric of metrics) if (metric.type !== 'gauge' && !metric.combine) this.#addMetric(metric);
    for (const [name, total] of stats) {
      if (this.#stats.size < MAX_SERIES || this.#stats.has(name))
        this.#stats.set(name, (this.#stats.get(name) ?? 0) + total);
    }
  }

  *metrics(): Generator<Metric> {
    for (const { metric, samples } of this.#metrics.values())
      for (const values of batchesOf([...samples.values()])) yield { ...metric, values };
  }

  stats(): Iterable<Stat> {
    return this.#stats;
  }

  #addMetric(metric: Metric): void {
    const samples = this.#metrics.get(metric.name)?.samples ?? new Map<string, Sample>();
    this.#metrics.set(metric.name, { metric, samples });
    for (const sample of metric.values) {
      const id = JSON.stringify([sample.metricName, sample.labels]);
      const earlier = samples.get(id);
      if (earlier || samples.size < MAX_SERIES)
        samples.set(id, { ...sample, value: sample.value + (earlier?.value ?? 0) });
    }
  }
}
