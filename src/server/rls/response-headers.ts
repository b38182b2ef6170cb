import type { HeaderNames, ResponseSettings } from '../../config/settings.js';
import { type Decided, isQuota } from '../../engine/charge.js';
import type { Context } from '../../engine/context.js';
import type { Header, Status, Verdict } from '../../model/call.js';
import { resetSeconds } from '../../wire/verdict-encoder.js';

export const RETRY_AFTER = 'Retry-After';

function leastRemaining(statuses: readonly Status[]): Status | undefined {
  let least: Status | undefined;
  for (const status of statuses) {
    if (status.limit && (!least || status.remaining < least.remaining)) least = status;
  }
  return least;
}

function limitHeaders(status: Status | undefined, names: HeaderNames | undefined): Header[] {
  if (!status?.limit || !names) return [];
  return [
    { key: names.limit, value: String(status.limit.requests) },
    { key: names.remaining, value: String(status.remaining) },
    { key: names.reset, value: String(resetSeconds(status)) },
  ];
}

/** A retry needs every ordinary limit to have room, and any one of the quotas. */
function retrySeconds(over: readonly Status[], quotas: readonly Status[]): number {
  const waits = over.map(resetSeconds);
  if (quotas.length > 0 && quotas.every((quota) => quota.over))
    waits.push(Math.min(...quotas.map(resetSeconds)));
  return Math.max(1, ...waits);
}

/** As in envoyproxy/ratelimit, they tell of the last ordinary limit that is over, or else the nearest to it. */
export function headersFor(
  { over, statuses, resolved }: Decided,
  settings: ResponseSettings,
  context: Context,
): Pick<Verdict, 'responseHeaders' | 'requestHeaders'> {
  const inQuota = resolved.map((item) => isQuota(item, context));
  const ordinaryOver = statuses.filter((status, index) => status.over && !inQuota[index]);
  const told = ordinaryOver.at(-1) ?? leastRemaining(statuses);
  const responseHeaders = limitHeaders(told, settings.responseHeaders);
  if (over && settings.retryAfter) {
    const quotas = statuses.filter((_, index) => inQuota[index]);
    responseHeaders.push({ key: RETRY_AFTER, value: String(retrySeconds(ordinaryOver, quotas)) });
  }
  return { responseHeaders, requestHeaders: limitHeaders(told, settings.requestHeaders) };
}
