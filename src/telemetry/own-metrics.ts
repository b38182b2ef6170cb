import { toText } from '../base/bytes.js';
import type { StoreStatus } from '../model/store.js';
import { batchesOf, byLabel, counter, gauge, type Metric } from './metric.js';
import type { Recorder } from './recorder.js';

/** What the server's other parts say of themselves when asked. */
export interface ServerState {
  readonly ready: boolean;
  readonly rules: number;
  readonly store: StoreStatus;
  readonly waiters: number;
  readonly waiterOverflows: number;
}

/** How often each cap has been reached. */
export function capsReached(recorder: Recorder, { waiterOverflows }: ServerState): Record<string, number> {
  return {
    ...recorder.tallies.overflows,
    unmatched_domains: recorder.misses.overflows,
    denied_keys: recorder.deniedKeys.evictions,
    leases: recorder.leases.overflows,
    waiters: waiterOverflows,
  };
}

function* hitMetrics({ tallies }: Recorder): Generator<Metric> {
  for (const batch of batchesOf(tallies.all())) {
    const hits = batch.flatMap(({ domain, name: rule, allowed, denied, shadowed }) => [
      { labels: { domain, rule, outcome: 'allowed' }, value: allowed },
      { labels: { domain, rule, outcome: 'denied' }, value: denied - shadowed },
      ...(shadowed > 0 ? [{ labels: { domain, rule, outcome: 'shadowed' }, value: shadowed }] : []),
    ]);
    yield counter('tokenwell_hits_total', 'Hits on each rule, by what became of them.', hits);
  }
}

function trafficMetrics({ misses, failures, incidents }: Recorder): Metric[] {
  const unmatched = Array.from(misses.byDomain, ([domain, { count }]) => ({
    labels: { domain: toText(domain) },
    value: count,
  }));
  return [
    counter(
      'tokenwell_unmatched_descriptors_total',
      'Descriptors that no rule of their domain matched.',
      unmatched,
    ),
    counter(
      'tokenwell_unknown_domain_descriptors_total',
      'Descriptors in a domain with no rules.',
      misses.unknownDomain,
    ),
    counter('tokenwell_call_errors_total', 'ShouldRateLimit calls that failed.', byLabel('code', failures)),
    counter(
      'tokenwell_incidents_total',
      'Unusual decisions, refusals and losses.',
      byLabel('incident', incidents.counts),
    ),
  ];
}

function clientMetrics({ leases, bookedTokens }: Recorder, { waiters }: ServerState): Metric[] {
  const live = leases.live();
  const tokens = live.reduce((sum, lease) => sum + lease.tokens, 0);
  return [
    gauge('tokenwell_leases', 'Leases that have not run out, one for each client and key.', live.length),
    gauge('tokenwell_leased_tokens', 'Tokens that those leases held when last heard from.', tokens),
    counter('tokenwell_lease_updates_total', 'Leases granted, renewed or given up.', leases.updates),
    gauge('tokenwell_waiters', 'Callers waiting for a turn inside the server.', waiters),
    counter(
      'tokenwell_booked_tokens_total',
      'The cost of the turns booked for waiters, wherever they wait.',
      bookedTokens,
    ),
  ];
}

function healthMetrics(recorder: Recorder, state: ServerState): Metric[] {
  const { loads, loadError, loadedAtMs } = recorder;
  const { kind, healthy, keys, counts } = state.store;
  const loadOk = loadedAtMs !== undefined && !loadError?.stands;
  return [
    gauge('tokenwell_ready', 'Whether the server asks for traffic.', Number(state.ready), 'min'),
    gauge(
      'tokenwell_store_up',
      'Whether all of the store answers.',
      byLabel('store', { [kind]: Number(healthy) }),
      'min',
    ),
    gauge('tokenwell_store_keys', 'Keys in the memory store.', keys ?? []),
    counter(
      'tokenwell_store_events_total',
      'Failures, evictions and fallbacks of the store.',
      byLabel('event', counts),
    ),
    gauge('tokenwell_rules', 'Rules in force.', state.rules, 'max'),
    counter(
      'tokenwell_config_loads_total',
      'Loads of the limits, the first included.',
      byLabel('result', loads),
    ),
    gauge(
      'tokenwell_config_last_load_successful',
      'Whether the latest load succeeded.',
      Number(loadOk),
      'min',
    ),
    gauge(
      'tokenwell_config_loaded_timestamp_seconds',
      'When the rules in force were loaded.',
      (loadedAtMs ?? 0) / 1000,
      'min',
    ),
    counter(
      'tokenwell_cap_reached_total',
      'Things left out for want of room.',
      byLabel('cap', capsReached(recorder, state)),
    ),
  ];
}

function processMetrics(): Metric[] {
  const { user, system } = process.cpuUsage();
  const { rss, heapUsed } = process.memoryUsage();
  return [
    counter('process_cpu_seconds_total', 'Processor time used.', (user + system) / 1e6),
    gauge('process_resident_memory_bytes', 'Resident memory.', rss),
    gauge(
      'process_start_time_seconds',
      'When the process started.',
      Math.round(performance.timeOrigin / 1000),
      'min',
    ),
    gauge('nodejs_heap_size_used_bytes', 'JavaScript heap in use.', heapUsed),
  ];
}

/** The metrics that envoyproxy/ratelimit has no name for. None holds a caller's value. */
export function* ownMetrics(recorder: Recorder, state: ServerState): Generator<Metric> {
  yield* hitMetrics(recorder);
  yield* trafficMetrics(recorder);
  yield* clientMetrics(recorder, state);
  yield* healthMetrics(recorder, state);
  yield* processMetrics();
}
