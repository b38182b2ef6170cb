import { invalidArgument } from '../../base/errors.js';
import type { Decision, Descriptors, Limiter } from '../api.js';

export interface GuardOptions<Request> {
  /** What to limit a request by. Return `undefined` to let it through unlimited. */
  readonly descriptors: (request: Request) => Descriptors | undefined;
  readonly cost?: number | ((request: Request) => number) | undefined;
  /** `take`, the default, is exact and may wait for a refill; `check` never waits. */
  readonly method?: 'take' | 'check' | undefined;
}

export interface Ruling {
  readonly allowed: boolean;
  readonly headers: readonly (readonly [name: string, value: string])[];
}

export const TOO_MANY_REQUESTS = 'Too Many Requests';

function rulingOf({ allowed, limit, remaining, resetMs, retryAfterMs }: Decision): Ruling {
  const seconds = (timeMs: number) => String(Math.ceil(timeMs / 1000));
  const headers: [string, string][] = [];
  if (Number.isFinite(limit)) {
    headers.push(
      ['RateLimit-Limit', String(limit)],
      ['RateLimit-Remaining', String(remaining)],
      ['RateLimit-Reset', seconds(resetMs)],
    );
  }
  if (!allowed) headers.push(['Retry-After', seconds(retryAfterMs)]);
  return { allowed, headers };
}

/** What every framework's middleware does, apart from answering. */
export function createGuard<Request>(
  limiter: Limiter,
  options: GuardOptions<Request>,
): (request: Request) => Promise<Ruling> {
  if (typeof options?.descriptors !== 'function')
    throw invalidArgument('descriptors must be a function of the request');
  const { cost, method = 'take' } = options;
  if (method !== 'take' && method !== 'check') throw invalidArgument('method must be take or check');
  return async (request) => {
    const descriptors = options.descriptors(request);
    if (descriptors === undefined) return { allowed: true, headers: [] };
    return rulingOf(
      await limiter[method](descriptors, { cost: typeof cost === 'function' ? cost(request) : cost }),
    );
  };
}
