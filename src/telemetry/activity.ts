import { toText } from '../base/bytes.js';
import { sorted, type Work } from '../base/slices.js';
import type { StoreStatus } from '../model/store.js';
import type { DeniedKey } from './denied-counters.js';
import type { Miss } from './misses.js';
import { capsReached, type ServerState } from './own-metrics.js';
import type { Recorder } from './recorder.js';

const MAX_DENIED_KEYS = 50;
const MAX_HOLDERS = 200;
/** Latency is told for the last minute. */
const LATENCY_SLOTS = 30;

export interface RuleActivity {
  readonly id: string;
  readonly domain: string;
  readonly name: string;
  readonly allowedTrend: readonly number[];
  readonly deniedTrend: readonly number[];
  /** Where the trends end. */
  readonly lastSlot: number;
}

export interface KeyActivity {
  /** It holds the caller's values: mask it before it leaves the server. */
  readonly id: string;
  readonly domain: string;
  readonly rule: string;
  /** Empty unless the rule asks for values. */
  readonly shown: string;
  readonly shadow: boolean;
  readonly denied: number;
}

export interface HolderActivity {
  readonly client: string;
  readonly name?: string | undefined;
  readonly domain: string;
  readonly rule: string;
  readonly keys: number;
  readonly tokens: number;
}

/** What one process has seen of late, for the status page. Every trend ends with `lastSlot`. */
export interface Activity {
  readonly lastSlot: number;
  readonly deniedKeys: readonly KeyActivity[];
  readonly holders: readonly HolderActivity[];
  readonly misses: readonly Miss[];
  readonly callTrend: readonly number[];
  /** Calls of the last minute in each bucket of latency. */
  readonly latencyBuckets: readonly number[];
  readonly store: StoreStatus;
  readonly totals: Readonly<
    Record<'calls' | 'failures' | 'unmatched' | 'leases' | 'waiters' | 'booked', number>
  >;
  readonly caps: Readonly<Record<string, number>>;
}

export const sum = (numbers: readonly number[]) => numbers.reduce((total, number) => total + number, 0);

/** Leaves one item for each id. */
export function* mergeBy<Item>(
  items: Iterable<Item>,
  idOf: (item: Item) => string,
  join: (a: Item, b: Item) => Item,
): Work<Item[]> {
  const merged = new Map<string, Item>();
  for (const item of items) {
    const id = idOf(item);
    const earlier = merged.get(id);
    merged.set(id, earlier ? join(earlier, item) : item);
    yield;
  }
  return [...merged.values()];
}

/** One for each client and rule, the largest first. */
export function* mergeHolders(holders: readonly HolderActivity[]): Work<HolderActivity[]> {
  const merged = yield* mergeBy(
    holders,
    ({ client, domain, rule }) => JSON.stringify([client, domain, rule]),
    (a, b) => ({ ...a, keys: a.keys + b.keys, tokens: a.tokens + b.tokens }),
  );
  return yield* sorted(merged, (a, b) => b.tokens - a.tokens);
}

function keyActivity({ id, tally, entries = [], shown, shadow, current, previous }: DeniedKey): KeyActivity {
  // A reload may have taken back the rule's wish to show values.
  const parts =
    shown === tally.shown ? entries.map(({ key, value }) => (value ? `${key}=${value}` : key)) : [];
  return {
    id,
    domain: tally.domain,
    rule: tally.name,
    shown: toText(parts.join(' > ')),
    shadow,
    denied: current + previous,
  };
}

/** One for each tally, with empty trends where it has had no hit of late. */
export function* ruleActivityOf({ tallies, lastSlot }: Recorder): Generator<RuleActivity> {
  for (const { id, domain, name, allowedTrend, deniedTrend } of tallies.all())
    yield {
      id,
      domain,
      name,
      lastSlot,
      allowedTrend: allowedTrend.read(lastSlot),
      deniedTrend: deniedTrend.read(lastSlot),
    };
}

export function* activityOf(recorder: Recorder, state: ServerState): Work<Activity> {
  const { lastSlot, misses } = recorder;
  const leases = recorder.leases.live();
  const holders = leases.map(({ client, name, tally, tokens }) => ({
    client,
    name,
    domain: tally.domain,
    rule: tally.name,
    keys: 1,
    tokens,
  }));
  return {
    lastSlot,
    deniedKeys: recorder.deniedKeys.top(MAX_DENIED_KEYS).map(keyActivity),
    holders: (yield* mergeHolders(holders)).slice(0, MAX_HOLDERS),
    misses: misses.examples(),
    callTrend: recorder.callTrend.read(lastSlot),
    latencyBuckets: recorder.latencyTrends.map((trend) => sum(trend.read(lastSlot).slice(-LATENCY_SLOTS))),
    store: state.store,
    totals: {
      calls: recorder.latency.count,
      failures: sum(Object.values(recorder.failures)),
      unmatched: misses.unknownDomain + sum(Array.from(misses.byDomain.values(), ({ count }) => count)),
      leases: leases.length,
      waiters: state.waiters,
      booked: recorder.bookedTokens,
    },
    caps: capsReached(recorder, state),
  };
}
