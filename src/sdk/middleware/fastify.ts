import type { FastifyReply, FastifyRequest } from 'fastify';
import type { Limiter } from '../api.js';
import { createGuard, type GuardOptions, TOO_MANY_REQUESTS } from './guard.js';

export type RateLimitOptions = GuardOptions<FastifyRequest>;

/** A hook for `onRequest` or `preHandler`, on the whole app or on one route. */
export function rateLimit(
  limiter: Limiter,
  options: RateLimitOptions,
): (request: FastifyRequest, reply: FastifyReply) => Promise<unknown> {
  const guard = createGuard(limiter, options);
  return async (request, reply) => {
    const { allowed, headers } = await guard(request);
    for (const [name, value] of headers) reply.header(name, value);
    return allowed ? undefined : reply.code(429).send({ statusCode: 429, error: TOO_MANY_REQUESTS });
  };
}
