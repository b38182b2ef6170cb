import type { Decision, Limiter } from '../api.js';
import { type Awaitable, createGuard, type GuardOptions, TOO_MANY_REQUESTS } from './guard.js';
import { type Limited, writeHeaders } from './headers.js';

export { rateLimitHeaders } from './headers.js';

/** What the middleware needs of Hono's context. */
export interface WebContext {
  readonly req: { readonly raw: Request };
  res: Response;
}

/** `onDenied` may return a response of its own. */
export type RateLimitOptions<Source = Request> = GuardOptions<Source, Response>;

/** `next` gives the response; under Hono it leaves it in the context instead. */
export type WebMiddleware<Source> = (
  source: Source,
  next: (source: Source & Limited) => Source extends Request ? Awaitable<Response> : Awaitable<unknown>,
) => Promise<Response>;

const isContext = (source: Request | WebContext): source is WebContext => 'req' in source;
const requestOf = (source: Request | WebContext) => (isContext(source) ? source.req.raw : source);

/** For a handler: the tightest decision of the limiters that its request has passed. */
export function decisionOf(source: Request | WebContext): Decision | undefined {
  return (requestOf(source) as Limited).rateLimit;
}

function withLimits(request: Request, response: Response): Response {
  try {
    writeHeaders(request, response.headers);
    return response;
  } catch {
    // The headers of a response from `fetch` or `Response.redirect` cannot be changed.
    const copy = new Response(response.body, response);
    writeHeaders(request, copy.headers);
    return copy;
  }
}

/** Middleware for handlers that take a `Request`, and for Hono. It answers 429 itself; a fault is thrown. */
export function rateLimit<Source extends Request | WebContext = Request>(
  limiter: Limiter,
  options: RateLimitOptions<Source>,
): WebMiddleware<Source> {
  const guard = createGuard(limiter, options);
  const refuse = async (source: Source, denial: Decision) => {
    const refusal = withLimits(requestOf(source), new Response(`${TOO_MANY_REQUESTS}\n`, { status: 429 }));
    const own = (await options.onDenied?.(source, refusal, denial)) as Response | undefined;
    if (typeof own?.status !== 'number') return refusal;
    // 200 is what `Response.json(body)` gives when no status is named.
    return own.status === 200 ? new Response(own.body, { status: 429, headers: own.headers }) : own;
  };
  const pass = async (source: Source, next: (source: Source) => unknown) => {
    const response = await next(source);
    return isContext(source) ? source.res : (response as Response);
  };
  return async (source, next) => {
    const request = requestOf(source);
    const { denial, answered } = await guard(source, request);
    const answer = await (denial
      ? refuse(source, denial)
      : pass(source, next as (source: Source) => unknown));
    // Before the response leaves, since a serverless function may be frozen after that.
    await answered?.(answer);
    const response = withLimits(request, answer);
    // Reading `res` first makes Hono keep the headers that earlier middleware set.
    if (isContext(source) && source.res !== response) source.res = response;
    return isContext(source) ? source.res : response;
  };
}
