import type { FastifyReply, FastifyRequest } from 'fastify';
import type { Decision, Limiter } from '../api.js';
import { createGuard, type GuardOptions, TOO_MANY_REQUESTS } from './guard.js';
import { writeHeaders } from './headers.js';

declare module 'fastify' {
  interface FastifyRequest {
    /** The tightest decision of the limiters that the request has passed. */
    rateLimit?: Decision | undefined;
  }
}

export type RateLimitOptions = GuardOptions<FastifyRequest, FastifyReply>;

/** A hook for `onRequest` or `preHandler`, on the whole app or on one route. */
export function rateLimit(
  limiter: Limiter,
  options: RateLimitOptions,
): (request: FastifyRequest, reply: FastifyReply) => Promise<unknown> {
  const guard = createGuard(limiter, options);
  const { onDenied = () => ({ statusCode: 429, error: TOO_MANY_REQUESTS }) } = options;
  return async (request, reply) => {
    const { denial, answered } = await guard(request, request);
    writeHeaders(request, {
      set: (name, value) => reply.header(name, value),
      delete: (name) => reply.removeHeader(name),
    });
    if (answered) reply.raw.once('finish', () => answered(reply));
    if (!denial) return;
    // As with a handler, what it returns is the body.
    const body = await onDenied(request, reply.code(429), denial);
    if (body !== undefined && !reply.sent) reply.send(body);
    await reply;
    // The client hung up first, and Fastify would go on to the handler.
    if (!reply.sent) reply.hijack();
  };
}
