import { histogramSamples, type Labels, type Metric } from './metric.js';

/** Prometheus's usual bounds, which envoyproxy/ratelimit has, with finer ones below them. */
export const BOUNDS_MS = [
  0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000,
];
const MAX_SAMPLES = 256;

/** How long calls take: a histogram of them all, and an even sample for StatsD, which wants single timings. */
export class Latency {
  count = 0;
  sumMs = 0;
  /** Not cumulative. The last is for calls slower than every bound. */
  readonly buckets = new Float64Array(BOUNDS_MS.length + 1);
  #samplesMs: number[] = [];
  #stride = 1;
  #untilSample = 1;

  add(durationMs: number): void {
    this.count++;
    this.sumMs += durationMs;
    let index = 0;
    while (index < BOUNDS_MS.length && durationMs > (BOUNDS_MS[index] ?? 0)) index++;
    this.buckets[index] = (this.buckets[index] ?? 0) + 1;
    if (--this.#untilSample === 0) this.#sample(durationMs);
  }

  /** The timings since the last call, and the share of calls that they are. */
  takeSamples(): { samplesMs: number[]; rate: number } {
    const taken = { samplesMs: this.#samplesMs, rate: 1 / this.#stride };
    this.#samplesMs = [];
    this.#stride = 1;
    this.#untilSample = 1;
    return taken;
  }

  histogram(name: string, help: string, labels: Labels): Metric {
    const bounds = BOUNDS_MS.map((boundMs) => boundMs / 1000);
    const values = histogramSamples(name, labels, { bounds, counts: this.buckets, sum: this.sumMs / 1000 });
    return { name, help, type: 'histogram', values };
  }

  #sample(durationMs: number): void {
    if (this.#samplesMs.push(durationMs) === MAX_SAMPLES) {
      this.#samplesMs = this.#samplesMs.filter((_, index) => index % 2 === 1);
      this.#stride *= 2;
    }
    this.#untilSample = this.#stride;
  }
}
