import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Limiter } from '../api.js';
import { createGuard, type GuardOptions, TOO_MANY_REQUESTS } from './guard.js';

export type RateLimitOptions<Request = IncomingMessage> = GuardOptions<Request>;

/** Middleware for Express, Connect and `node:http`. It answers 429 itself; a fault goes to `next`. */
export function rateLimit<Request extends IncomingMessage = IncomingMessage>(
  limiter: Limiter,
  options: RateLimitOptions<Request>,
): (request: Request, response: ServerResponse, next: (error?: unknown) => void) => void {
  const guard = createGuard(limiter, options);
  return (request, response, next) => {
    guard(request).then(({ allowed, headers }) => {
      // Something else, such as a timeout, has answered meanwhile.
      if (response.headersSent) return;
      for (const [name, value] of headers) response.setHeader(name, value);
      if (allowed) next();
      else response.writeHead(429, { 'Content-Type': 'text/plain' }).end(`${TOO_MANY_REQUESTS}\n`);
    }, next);
  };
}
