import { UNIT_MS, UNITS } from '../../core/limit.js';
import type { Engine } from '../../engine/engine.js';
import { escapeInvisible } from '../../rules/problem.js';
import type { Rule } from '../../rules/rule.js';
import { formatMetrics, mergeMetrics } from '../../telemetry/metric.js';
import { PLAIN_TEXT, type Route } from './listener.js';
import type { Gather } from './workers.js';

function textRoute(answer: Route['answer'], type = PLAIN_TEXT): Route {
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
      algorithm !== 'fixed_window' && `algorithm: ${algorithm}`,
      algorithm === 'token_bucket' && `burst: ${capacity}`,
    ]);
  });
}

const asLines = (lines: readonly string[]) => lines.map((line) => `${line}\n`).join('');

export function configRoute(engine: Engine): Route {
  return textRoute(() => asLines(engine.context.rules.rules.flatMap(configLines)));
}

export function statsRoute(gather: Gather): Route {
  return textRoute(async () => {
    const samples = mergeMetrics((await gather('stats')).reports.flat()).flatMap(({ values }) => values);
    return asLines(samples.map(({ labels, value }) => `${labels.stat}: ${value}`).sort());
  });
}

export function metricsRoute(gather: Gather): Route {
  return textRoute(
    async () => formatMetrics(mergeMetrics((await gather('metrics')).reports.flat())),
    'text/plain; version=0.0.4; charset=utf-8',
  );
}
