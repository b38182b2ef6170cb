import { TokenwellError } from '../base/errors.js';
import type { Work } from '../base/slices.js';
import { type Activity, mergeBy, mergeHolders, type RuleActivity } from './activity.js';
import { addTrends } from './trend.js';

function addCounts<Counts extends Readonly<Record<string, number>>>(a: Counts, b: Counts): Counts {
  return {
    ...a,
    ...Object.fromEntries(Object.entries(b).map(([name, count]) => [name, (a[name] ?? 0) + count])),
  };
}

/** A worker asked just after a slot's end is a slot ahead of one asked just before. */
function shifted(trend: readonly number[], slotsAhead: number): readonly number[] {
  return slotsAhead === 0 ? trend : trend.map((_, slot) => trend[slot - slotsAhead] ?? 0);
}

function* join(one: Activity, other: Activity): Work<Activity> {
  const deniedKeys = yield* mergeBy(
    [...one.deniedKeys, ...other.deniedKeys],
    ({ id }) => id,
    (a, b) => ({ ...a, denied: a.denied + b.denied }),
  );
  const misses = yield* mergeBy(
    [...one.misses, ...other.misses],
    ({ domain, keys }) => JSON.stringify([domain, keys]),
    (a, b) => (a.atMs > b.atMs ? a : b),
  );
  return {
    lastSlot: one.lastSlot,
    deniedKeys: deniedKeys.sort((a, b) => b.denied - a.denied),
    holders: yield* mergeHolders([...one.holders, ...other.holders]),
    misses: misses.sort((a, b) => b.atMs - a.atMs),
    callTrend: addTrends(one.callTrend, other.callTrend),
    latencyBuckets: addTrends(one.latencyBuckets, other.latencyBuckets),
    store: {
      ...one.store,
      healthy: one.store.healthy && other.store.healthy,
      counts: addCounts(one.store.counts, other.store.counts),
    },
    totals: addCounts(one.totals, other.totals),
    caps: addCounts(one.caps, other.caps),
  };
}

/** What several workers have seen, as if one had. */
export function* mergeActivity(reports: readonly Activity[]): Work<Activity> {
  const [first, ...others] = reports.toSorted((a, b) => a.lastSlot - b.lastSlot);
  if (!first) throw new TokenwellError('UNAVAILABLE', 'no worker gave its figures in time');
  let merged = first;
  for (const other of others)
    merged = yield* join(merged, {
      ...other,
      callTrend: shifted(other.callTrend, other.lastSlot - first.lastSlot),
    });
  return merged;
}

/** Makes every trend end at `lastSlot`. */
export function* alignRuleActivity(rules: Iterable<RuleActivity>, lastSlot: number): Generator<RuleActivity> {
  for (const rule of rules) {
    const shift = (trend: readonly number[]) => shifted(trend, rule.lastSlot - lastSlot);
    yield { ...rule, lastSlot, allowedTrend: shift(rule.allowedTrend), deniedTrend: shift(rule.deniedTrend) };
  }
}
