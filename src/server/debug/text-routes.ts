import type { Clock } from '../../base/clock.js';
import { toChunks } from '../../base/lines.js';
import { inSlices, sorted } from '../../base/slices.js';
import { algorithmOf } from '../../counting/algorithms/table.js';
import type { Engine } from '../../engine/engine.js';
import { DEFAULT_ALGORITHM, UNIT_MS, UNITS } from '../../model/limit.js';
import { escapeInvisible } from '../../rules/problem.js';
import type { Rule } from '../../rules/rule.js';
import { formatMetrics, mergeMetrics } from '../../telemetry/metric.js';
import { mergeStats } from '../../telemetry/reference-stats.js';
import type { Gather } from '../workers/gather.js';
import { PLAIN_TEXT, type Route } from './listener.js';

/** One page is made at a time, so that many scrapers do not multiply the memory that it takes. */
function textRoute(clock: Clock, lines: () => Promise<Iterable<string>>, type = PLAIN_TEXT): Route {
  let last: Promise<unknown> = Promise.resolve();
  const answer = () => {
    const page = last.then(async () => inSlices(clock, toChunks(await lines())));
    last = page.then(
      () => {},
      () => {},
    );
    return page;
  };
  return { audience: 'tools', method: 'GET', type, answer };
}

/** envoyproxy/ratelimit's line for each limit. What it has no word for comes after its fields. */
function configLines(rule: Rule): string[] {
  const line = (unit: string, requests: number, extras: (string | false)[]) =>
    [
      `${escapeInvisible(rule.path)}: unit=${unit.toUpperCase()} requests_per_unit=${requests}`,
      `shadow_mode: ${rule.shadowMode}`,
      `quota_mode: ${rule.quotaMode}`,
      ...extras,
      rule.maxConcurrent !== undefined && `max_concurrent: ${rule.maxConcurrent}`,
    ]
      .filter(Boolean)
      .join(', ');
  if (rule.limits.length === 0) return [line('unknown', 0, [])];
  return rule.limits.map(({ windowMs, requests, algorithm, capacity }) => {
    const unit = UNITS.findLast((candidate) => windowMs % UNIT_MS[candidate] === 0) ?? 'second';
    return line(unit, requests, [
      windowMs !== UNIT_MS[unit] && `unit_multiplier: ${windowMs / UNIT_MS[unit]}`,
      algorithm !== DEFAULT_ALGORITHM && `algorithm: ${algorithm}`,
      algorithmOf({ algorithm }).hasBurst && `burst: ${capacity}`,
    ]);
  });
}

function* linesOf<Item>(items: Iterable<Item>, describe: (item: Item) => string): Generator<string> {
  for (const item of items) yield describe(item);
}

export function configRoute({ context }: Engine): Route {
  return textRoute(context.clock, async () =>
    linesOf(context.rules.rules, (rule) => configLines(rule).join('\n')),
  );
}

export function statsRoute(gather: Gather, clock: Clock): Route {
  return textRoute(clock, async () => {
    const totals = await inSlices(clock, mergeStats((await gather('stats')).items()));
    const names = await inSlices(
      clock,
      sorted([...totals.keys()], (a, b) => (a < b ? -1 : 1)),
    );
    return linesOf(names, (name) => `${name}: ${totals.get(name)}`);
  });
}

export function metricsRoute(gather: Gather, clock: Clock): Route {
  const lines = async () =>
    formatMetrics(await inSlices(clock, mergeMetrics((await gather('metrics')).items())));
  return textRoute(clock, lines, 'text/plain; version=0.0.4; charset=utf-8');
}
