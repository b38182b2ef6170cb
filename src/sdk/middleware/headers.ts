import type { Decision } from '../api.js';

const LIMIT_HEADERS = ['RateLimit-Limit', 'RateLimit-Remaining', 'RateLimit-Reset'];

/** `RateLimit-Limit`, `-Remaining` and `-Reset` when a limit applies, and `Retry-After` on a refusal. */
export function rateLimitHeaders(decision: Decision): Record<string, string> {
  const { allowed, limit, remaining, resetMs, retryAfterMs } = decision;
  const seconds = (timeMs: number) => String(Math.ceil(timeMs / 1000));
  return {
    ...(Number.isFinite(limit) && {
      'RateLimit-Limit': String(limit),
      'RateLimit-Remaining': String(remaining),
      'RateLimit-Reset': seconds(resetMs),
    }),
    ...(!allowed && { 'Retry-After': seconds(retryAfterMs) }),
  };
}

/** A request, or whatever stands for one all through a framework's middleware. */
export interface Limited {
  /** The tightest decision of the limiters that the request has passed. */
  rateLimit?: Decision | undefined;
}

export interface HeaderSink {
  set(name: string, value: string): unknown;
  delete(name: string): unknown;
}

/** For each request, the tightest decision of all, and of those limiters whose headers are on. */
const seen = new WeakMap<object, { tightest: Decision; shown: Decision | undefined; wasShown: boolean }>();

/** A refusal; then whichever has less left; then whichever takes longer to renew. */
function tighter(earlier: Decision | undefined, later: Decision): Decision {
  if (!earlier || !later.allowed) return later;
  if (earlier.remaining !== later.remaining) return earlier.remaining < later.remaining ? earlier : later;
  return earlier.resetMs > later.resetMs ? earlier : later;
}

export function noteDecision(request: object, decision: Decision, showsHeaders: boolean): void {
  const before = seen.get(request);
  // Another limiter's room must not be shown beside a refusal.
  const kept = decision.allowed ? before?.shown : undefined;
  const shown = showsHeaders ? tighter(kept, decision) : kept;
  const tightest = tighter(before?.tightest, decision);
  seen.set(request, { tightest, shown, wasShown: before?.shown !== undefined });
  (request as Limited).rateLimit = tightest;
}

/** Brings a response's headers up to date with the request's decisions so far. */
export function writeHeaders(request: object, sink: HeaderSink): void {
  const { shown, wasShown } = seen.get(request) ?? {};
  const headers = shown ? rateLimitHeaders(shown) : {};
  for (const name of wasShown ? LIMIT_HEADERS : []) if (!(name in headers)) sink.delete(name);
  for (const [name, value] of Object.entries(headers)) sink.set(name, value);
}
