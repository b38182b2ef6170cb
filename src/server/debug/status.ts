import { hostname } from 'node:os';
import { toText } from '../../base/bytes.js';
import { inSlices } from '../../base/slices.js';
import type { Context } from '../../engine/context.js';
import { escapeInvisible } from '../../rules/problem.js';
import { type Activity, sum } from '../../telemetry/activity.js';
import { BOUNDS_MS } from '../../telemetry/latency.js';
import { alignRuleActivity, mergeActivity } from '../../telemetry/merge-activity.js';
import type { Recorder } from '../../telemetry/recorder.js';
import { SLOT_MS, TREND_SLOTS } from '../../telemetry/trend.js';
import type { Readiness } from '../readiness.js';
import type { Gather } from '../workers/gather.js';
import { maskKey } from './mask.js';
import type { Status, StatusQuery } from './page/model.js';
import { ruleStatus } from './rule-status.js';

const MAX_DENIED_KEYS = 10;
const MAX_HOLDERS = 20;
const MAX_MISSES = 6;
const MAX_DOMAINS = 200;

export interface StatusSources {
  readonly context: Context;
  readonly readiness: Readiness;
  readonly recorder: Recorder;
  readonly gather: Gather;
}

function latencyOf({ latencyBuckets }: Activity): Status['latency'] {
  const calls = sum(latencyBuckets);
  const boundMs = (share: number) => {
    let seen = 0;
    return BOUNDS_MS.find((_, index) => {
      seen += latencyBuckets[index] ?? 0;
      return calls > 0 && seen >= calls * share;
    });
  };
  return { calls, p50Ms: boundMs(0.5), p99Ms: boundMs(0.99) };
}

function configOf({
  context: { rules },
  recorder: { loadedAtMs, loadError },
}: StatusSources): Status['config'] {
  return {
    rules: rules.rules.length,
    domains: rules.domains.slice(0, MAX_DOMAINS).map((domain) => escapeInvisible(toText(domain))),
    loadedAtMs,
    error: loadError && {
      ...loadError,
      message: loadError.message.split('\n').map(escapeInvisible).join('\n'),
    },
  };
}

function placeOf({ domain, rule }: { domain: string; rule: string }): { domain: string; rule: string } {
  return { domain: escapeInvisible(domain), rule: escapeInvisible(rule) };
}

/** Everything that the page shows, for the whole server. */
export async function readStatus(sources: StatusSources, query: StatusQuery): Promise<Status> {
  const { rules, clock, options } = sources.context;
  const [{ items, secret }, ofRules] = await Promise.all([
    sources.gather('activity'),
    sources.gather('rules'),
  ]);
  const reports = [...items()];
  const activity = await inSlices(clock, mergeActivity(reports));
  const ruleActivity = () => alignRuleActivity(ofRules.items(), activity.lastSlot);
  const shadowMode = options.shadowMode === true;
  return {
    nowMs: clock.wallMs(),
    slotMs: SLOT_MS,
    slots: TREND_SLOTS,
    host: hostname(),
    workers: reports.length,
    unready: sources.readiness.reasons,
    shadowMode,
    ...(await inSlices(clock, ruleStatus({ rules, shadowMode }, ruleActivity, query))),
    calls: activity.callTrend,
    latency: latencyOf(activity),
    totals: activity.totals,
    deniedKeys: activity.deniedKeys.slice(0, MAX_DENIED_KEYS).map((key) => ({
      ...placeOf(key),
      shown: escapeInvisible(key.shown),
      mask: maskKey(key.id, secret),
      shadow: key.shadow || shadowMode,
      denied: key.denied,
    })),
    holders: activity.holders
      .slice(0, MAX_HOLDERS)
      .map((holder) => ({ ...holder, ...placeOf(holder), client: escapeInvisible(holder.client) })),
    misses: activity.misses.slice(0, MAX_MISSES).map((miss) => ({
      ...miss,
      domain: escapeInvisible(miss.domain),
      keys: miss.keys.map(escapeInvisible),
    })),
    store: activity.store,
    caps: activity.caps,
    config: configOf(sources),
  };
}
