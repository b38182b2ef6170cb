import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Decision, Limiter } from '../api.js';
import { createGuard, type GuardOptions, TOO_MANY_REQUESTS } from './guard.js';
import { writeHeaders } from './headers.js';

export { rateLimitHeaders } from './headers.js';

declare global {
  namespace Express {
    interface Request {
      /** The tightest decision of the limiters that the request has passed. */
      rateLimit?: Decision | undefined;
    }
  }
}

/** Express adds `ip`. It is named here because TypeScript cannot infer the request's type on a route. */
export type HttpRequest = IncomingMessage & { readonly ip?: string | undefined };

export type RateLimitOptions<Request = HttpRequest, Response = ServerResponse> = GuardOptions<
  Request,
  Response
>;

/** Middleware for Express, Connect and `node:http`. It answers 429 itself; a fault goes to `next`. */
export function rateLimit<
  Request extends IncomingMessage = HttpRequest,
  Response extends ServerResponse = ServerResponse,
>(
  limiter: Limiter,
  options: RateLimitOptions<Request, Response>,
): (request: Request, response: Response, next: (error?: unknown) => void) => void {
  const guard = createGuard(limiter, options);
  const admits = async (request: Request, response: Response) => {
    const { denial, answered } = await guard(request, request);
    // Something else, such as a timeout, has answered meanwhile.
    if (response.headersSent) return false;
    writeHeaders(request, {
      set: (name, value) => response.setHeader(name, value),
      delete: (name) => response.removeHeader(name),
    });
    // Not on `close`: a client that hangs up early would leave the default status, and earn a refund.
    if (answered) response.once('finish', () => answered(response));
    if (!denial) return true;
    response.statusCode = 429;
    if (options.onDenied) await options.onDenied(request, response, denial);
    else response.writeHead(429, { 'Content-Type': 'text/plain' }).end(`${TOO_MANY_REQUESTS}\n`);
    return false;
  };
  return (request, response, next) => {
    admits(request, response).then(
      (admitted) => admitted && next(),
      // To `next`, no error means "go on".
      (error) => next(error || new Error('rate limiting failed')),
    );
  };
}
