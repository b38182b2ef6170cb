import { messageOf } from '../../base/errors.js';
import type { Logger } from '../log.js';
import { type Metric, NO_METRIC } from '../metric.js';
import type { Recorder } from '../recorder.js';
import { RESPONSE_TIME_STAT, referenceStats } from '../reference-stats.js';
import { MappedTimer } from './mapped-timer.js';
import { type Mapper, mapStat } from './mapper.js';
import { readMapper } from './read-mapper.js';

const HELP = 'A running total, named by PROMETHEUS_MAPPER_YAML.';
/** Prometheus reads these as parts of a histogram or summary of the name before them. */
const PARTS = ['_bucket', '_sum', '_count'];

function namesOf({ name, type }: Metric): string[] {
  return type === 'histogram' || type === 'summary' ? [name, ...PARTS.map((part) => name + part)] : [name];
}

/** envoyproxy/ratelimit's stats, under the names and labels that an operator's file gives them. */
export class MappedMetrics {
  /** Absent when the file drops response times. */
  readonly timer: MappedTimer | undefined;
  readonly #mapper: Mapper;
  readonly #recorder: Recorder;

  constructor(mapper: Mapper, recorder: Recorder) {
    this.#mapper = mapper;
    this.#recorder = recorder;
    const mapped = mapStat(mapper, RESPONSE_TIME_STAT, 'observer');
    this.timer = mapped && new MappedTimer(mapped);
  }

  /** A name can come from a caller's value, so one that an earlier metric has is never given again. */
  *after(earlier: Iterable<Metric>): Generator<Metric> {
    const taken = new Set<string>();
    for (const metric of earlier) {
      for (const name of namesOf(metric)) taken.add(name);
      yield metric;
    }
    const isFree = (metric: Metric) => {
      const name = namesOf(metric).find((each) => taken.has(each));
      if (name) this.#recorder.incidents.add('metric_name_taken', { name });
      return !name;
    };
    const timings = this.timer?.metrics().filter(isFree) ?? [];
    for (const name of timings.flatMap(namesOf)) taken.add(name);
    yield* timings;
    for (const [stat, total] of referenceStats(this.#recorder)) {
      const metric = this.#counterOf(stat, total);
      yield metric && isFree(metric) ? metric : NO_METRIC;
    }
  }

  #counterOf(stat: string, total: number): Metric | undefined {
    const mapped = mapStat(this.#mapper, stat, 'counter');
    if (!mapped) return undefined;
    const { name, labels, scale, help = HELP } = mapped;
    const type = name.endsWith('_total') ? 'counter' : 'untyped';
    return { name, help, type, values: [{ labels, value: total * scale }] };
  }
}

/** A bad file is no reason to stop limiting, and envoyproxy/ratelimit starts with one too. */
export function loadMappedMetrics(file: string, recorder: Recorder, log: Logger): MappedMetrics | undefined {
  try {
    return new MappedMetrics(readMapper(file), recorder);
  } catch (error) {
    log.error(
      `PROMETHEUS_MAPPER_YAML cannot be used, so metrics have their usual names:\n${messageOf(error)}`,
    );
    return undefined;
  }
}
