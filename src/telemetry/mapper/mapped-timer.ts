import { histogramSamples, type Metric, totalsOf } from '../metric.js';
import type { Mapped } from './mapper.js';

/** Enough for a 99th percentile, and sorted in well under a slice. */
const RECENT_CALLS = 1024;

/** Response times, as the histogram or summary that a mapping asks for. */
export class MappedTimer {
  readonly #mapped: Mapped;
  readonly #bounds: readonly number[];
  readonly #counts: Float64Array;
  readonly #recent = new Float64Array(RECENT_CALLS);
  #count = 0;
  #sum = 0;

  constructor(mapped: Mapped) {
    this.#mapped = mapped;
    this.#bounds = mapped.observation.type === 'histogram' ? mapped.observation.buckets : [];
    this.#counts = new Float64Array(this.#bounds.length + 1);
  }

  add(durationMs: number): void {
    const value = durationMs * this.#mapped.scale;
    let index = 0;
    while (value > (this.#bounds[index] ?? Number.POSITIVE_INFINITY)) index++;
    this.#counts[index] = (this.#counts[index] ?? 0) + 1;
    this.#recent[this.#count++ % RECENT_CALLS] = value;
    this.#sum += value;
  }

  metrics(): Metric[] {
    const { name, labels, observation, help = 'Time from a request read to its answer made.' } = this.#mapped;
    const about = { name, help, type: observation.type };
    const [sum, count] = [this.#sum, this.#count];
    if (observation.type === 'histogram')
      return [
        {
          ...about,
          values: histogramSamples(name, labels, { bounds: this.#bounds, counts: this.#counts, sum }),
        },
      ];
    const recent = this.#recent.slice(0, count).sort();
    const quantiles = observation.quantiles.flatMap((quantile) => {
      const value = recent[Math.max(0, Math.ceil(quantile * recent.length) - 1)];
      return value === undefined ? [] : [{ labels: { ...labels, quantile: String(quantile) }, value }];
    });
    // Quantiles cannot be added up, so the slowest worker's stand for all.
    return [
      { ...about, combine: 'max', values: quantiles },
      { ...about, values: totalsOf(name, labels, { sum, count }) },
    ];
  }
}
