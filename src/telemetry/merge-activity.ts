import { TokenwellError } from '../core/errors.js';
import { type Activity, mergeBy, mergeHolders } from './activity.js';
import { addTrends } from './trend.js';

function addCounts<Counts extends Readonly<Record<string, number>>>(a: Counts, b: Counts): Counts {
  return {
    ...a,
    ...Object.fromEntries(Object.entries(b).map(([name, count]) => [name, (a[name] ?? 0) + count])),
  };
}

/** A worker asked just after a slot's end is a slot ahead of one asked just before. */
function endingAt(activity: Activity, lastSlot: number): Activity {
  const ahead = activity.lastSlot - lastSlot;
  if (ahead === 0) return activity;
  const shift = (trend: readonly number[]) => trend.map((_, slot) => trend[slot - ahead] ?? 0);
  const rules = activity.rules.map((rule) => ({
    ...rule,
    allowedTrend: shift(rule.allowedTrend),
    deniedTrend: shift(rule.deniedTrend),
  }));
  return { ...activity, lastSlot, rules, callTrend: shift(activity.callTrend) };
}

function join(one: Activity, other: Activity): Activity {
  return {
    lastSlot: one.lastSlot,
    rules: mergeBy(
      [...one.rules, ...other.rules],
      ({ id }) => id,
      (a, b) => ({
        ...a,
        allowedTrend: addTrends(a.allowedTrend, b.allowedTrend),
        deniedTrend: addTrends(a.deniedTrend, b.deniedTrend),
      }),
    ),
    deniedKeys: mergeBy(
      [...one.deniedKeys, ...other.deniedKeys],
      ({ id }) => id,
      (a, b) => ({ ...a, denied: a.denied + b.denied }),
    ).sort((a, b) => b.denied - a.denied),
    holders: mergeHolders([...one.holders, ...other.holders]),
    misses: mergeBy(
      [...one.misses, ...other.misses],
      ({ domain, keys }) => JSON.stringify([domain, keys]),
      (a, b) => (a.atMs > b.atMs ? a : b),
    ).sort((a, b) => b.atMs - a.atMs),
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
export function mergeActivity(reports: readonly Activity[]): Activity {
  if (reports.length === 0) throw new TokenwellError('UNAVAILABLE', 'no worker gave its figures in time');
  const lastSlot = Math.min(...reports.map((report) => report.lastSlot));
  return reports.map((report) => endingAt(report, lastSlot)).reduce(join);
}
