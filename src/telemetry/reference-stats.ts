import type { Work } from '../base/slices.js';
import { batchesOf, byLabel, type Labels, type Metric } from './metric.js';
import type { Recorder } from './recorder.js';
import type { Counts } from './tallies.js';

export const RESPONSE_TIME_STAT = 'ratelimit_server.ShouldRateLimit.response_time';
const METHOD = { grpc_method: 'ShouldRateLimit' };

const RULE_STATS: readonly { name: string; help: string; read(counts: Counts): number }[] = [
  { name: 'total_hits', help: 'Hits on a rule', read: ({ allowed, denied }) => allowed + denied },
  { name: 'within_limit', help: 'Hits within the limit', read: ({ allowed }) => allowed },
  { name: 'near_limit', help: 'Hits within the limit and near it', read: ({ near }) => near },
  { name: 'over_limit', help: 'Hits over the limit', read: ({ denied }) => denied },
  {
    name: 'shadow_mode',
    help: 'Hits over the limit that shadow mode let pass',
    read: ({ shadowed }) => shadowed,
  },
];

function* allCounts({ tallies }: Recorder): Generator<Counts> {
  for (const { plain, byValue } of tallies.all()) {
    yield plain;
    yield* byValue.values();
  }
}

function callErrors({ failures }: Recorder): Record<string, number> {
  const { UNAVAILABLE = 0, ...others } = failures;
  return {
    redis_error: UNAVAILABLE,
    service_error: Object.values(others).reduce((sum, count) => sum + count, 0),
  };
}

export type Stat = readonly [name: string, total: number];

/** Running totals under envoyproxy/ratelimit's StatsD names. Two rules can have one name, as `user_id` and `user=id` do. */
export function* referenceStats(recorder: Recorder): Generator<Stat> {
  const stat = (name: string, total: number): Stat => [`ratelimit.service.${name}`, total];
  yield ['ratelimit_server.ShouldRateLimit.total_requests', recorder.latency.count];
  yield stat('config_load_success', recorder.loads.success);
  yield stat('config_load_error', recorder.loads.error);
  yield stat('global_shadow_mode', recorder.incidents.counts.global_shadow);
  yield stat('rate_limit._unknown.domain_not_found', recorder.misses.unknownDomain);
  for (const [kind, count] of Object.entries(callErrors(recorder)))
    yield stat(`call.should_rate_limit.${kind}`, count);
  for (const counts of allCounts(recorder)) {
    for (const { name, read } of RULE_STATS) yield stat(`rate_limit.${counts.stat}.${name}`, read(counts));
  }
}

/** Leaves one total for each name. */
export function* mergeStats(stats: Iterable<Stat>): Work<Map<string, number>> {
  const totals = new Map<string, number>();
  for (const [name, total] of stats) {
    totals.set(name, (totals.get(name) ?? 0) + total);
    yield;
  }
  return totals;
}

/** The reference splits a stat's name at its dots, even one within a value, and keeps three parts. */
function labelsOf({ stat }: Counts): Labels {
  const [domain = '', key1 = '', key2] = stat.split('.', 3);
  return key2 ? { domain, key1, key2 } : { domain, key1 };
}

/** Prometheus wants a counter's name to end in `_total`. These cannot, so they claim no type. */
function untyped(name: string, help: string, values: Metric['values']): Metric {
  return { name: `ratelimit_service_${name}`, help: `${help}; a running total.`, type: 'untyped', values };
}

/** The same figures under envoyproxy/ratelimit's Prometheus names. Some series may still need merging. */
export function* referenceMetrics(recorder: Recorder): Generator<Metric> {
  const { latency, loads, incidents } = recorder;
  for (const batch of batchesOf(allCounts(recorder))) {
    const series = batch.map((counts) => ({ counts, labels: labelsOf(counts) }));
    yield* RULE_STATS.map(({ name, help, read }) =>
      untyped(
        `rate_limit_${name}`,
        help,
        series.map(({ counts, labels }) => ({ labels, value: read(counts) })),
      ),
    );
  }
  const only = (value: number, labels = {}) => [{ labels, value }];
  yield* [
    untyped('total_requests', 'Calls answered or failed', only(latency.count, METHOD)),
    untyped('should_rate_limit_error', 'Calls that failed', byLabel('err_type', callErrors(recorder))),
    untyped('config_load_success', 'Loads of the limits', only(loads.success)),
    untyped('config_load_error', 'Loads of the limits that failed', only(loads.error)),
    untyped(
      'global_shadow_mode',
      'Calls that global shadow mode let pass',
      only(incidents.counts.global_shadow),
    ),
    latency.histogram(
      'ratelimit_service_response_time_seconds',
      'Time from a request read to its answer made.',
      METHOD,
    ),
  ];
}
