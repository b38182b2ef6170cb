import { hasCode } from '../base/errors.js';
import { MAX_PAUSE_MS } from '../model/turn.js';
import type { Bucket, Descriptors, Limiter } from './api.js';
import { pathsOf } from './descriptors.js';
import { atLeast, wholeNumber } from './settings.js';

export interface LimitFetchOptions {
  /** How often a refused request is sent again. Default 2. */
  readonly maxRetries?: number | undefined;
  /** A longer `Retry-After` pauses the fleet for this long only, and is not retried. Default 60,000. */
  readonly maxPauseMs?: number | undefined;
  /** For each wait for a turn. */
  readonly maxWaitMs?: number | undefined;
  readonly cost?: number | undefined;
  /** Default: the global `fetch`. */
  readonly fetch?: typeof fetch | undefined;
}

/** The pause that a response asks for. A date is read against the vendor's own clock where it gives one. */
function retryAfterMs({ status, headers }: Response): number | undefined {
  const value = status === 429 || status === 503 ? headers.get('retry-after')?.trim() : undefined;
  if (!value) return undefined;
  if (/^\d+(\.\d+)?$/.test(value)) return Number(value) * 1000;
  // Every form of HTTP date begins with a weekday and is in GMT, though one does not say so.
  const dateMs = /^[A-Z][a-z]{2}/.test(value)
    ? Date.parse(value.endsWith('GMT') ? value : `${value} GMT`)
    : Number.NaN;
  const nowMs = Date.parse(headers.get('date') ?? '') || Date.now();
  return Number.isNaN(dateMs) ? undefined : Math.max(0, dateMs - nowMs);
}

/** A stream is used up by the first attempt, and the body of a Request is one. */
function canSendAgain(input: Parameters<typeof fetch>[0], init: RequestInit | undefined): boolean {
  const body = init?.body ?? (input instanceof Request ? input.body : null);
  return body === null || typeof body !== 'object' || !(Symbol.asyncIterator in body);
}

/** A `fetch` that waits its turn, and pauses the fleet when the vendor answers 429 or 503 with `Retry-After`. */
export function limitFetch(
  limiter: Limiter,
  descriptors: Descriptors,
  options?: LimitFetchOptions,
): typeof fetch;
export function limitFetch(bucket: Bucket, options?: LimitFetchOptions): typeof fetch;
export function limitFetch(
  source: Limiter | Bucket,
  second?: Descriptors | LimitFetchOptions,
  third?: LimitFetchOptions,
): typeof fetch {
  const descriptors = second as Descriptors;
  if ('bucket' in source) pathsOf(descriptors);
  const gate: Pick<Bucket, 'run' | 'pause'> =
    'bucket' in source
      ? { run: (fn, wait) => source.run(descriptors, fn, wait), pause: (ms) => source.pause(descriptors, ms) }
      : source;
  const options = ('bucket' in source ? third : (second as LimitFetchOptions | undefined)) ?? {};
  const { cost, maxWaitMs } = options;
  const maxRetries = wholeNumber('maxRetries', options.maxRetries ?? 2, 0);
  const maxPauseMs = Math.min(MAX_PAUSE_MS, atLeast('maxPauseMs', options.maxPauseMs ?? 60_000, 0));
  // Taken now, so that the result can replace the global one.
  const send = options.fetch ?? fetch;

  return async (input, init) => {
    const signal = init?.signal ?? (input instanceof Request ? input.signal : undefined);
    const attempt = async () => {
      const response = await send(input, init);
      const pauseMs = retryAfterMs(response);
      // Before the slot is freed. If the server cannot be told, this process has still paused.
      if (pauseMs !== undefined) await gate.pause(Math.min(pauseMs, maxPauseMs)).catch(() => {});
      return { response, worthRetrying: pauseMs !== undefined && pauseMs <= maxPauseMs };
    };
    for (let retries = 0; ; retries++) {
      const { response, worthRetrying } = await gate
        .run(attempt, { cost, maxWaitMs, signal })
        .catch((error) => {
          // As `fetch` itself does.
          throw hasCode(error, 'ABORTED') ? error.cause : error;
        });
      if (!worthRetrying || retries >= maxRetries || !canSendAgain(input, init)) return response;
      await response.body?.cancel().catch(() => {});
    }
  };
}
