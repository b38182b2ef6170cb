// Only compiled, against the built types.
import express, { type Request, type Response } from 'express';
import fastify from 'fastify';
import { type Context, Hono } from 'hono';
import { clientAddress, type Limiter } from 'tokenwell';
import { rateLimit as forExpress } from 'tokenwell/express';
import { rateLimit as forFastify } from 'tokenwell/fastify';
import { decisionOf, rateLimit as forWeb } from 'tokenwell/web';

declare const limiter: Limiter;

express()
  .use(forExpress(limiter, { descriptors: (request) => ({ ip: clientAddress(request.ip) }) }))
  .post(
    '/login',
    forExpress(limiter, {
      descriptors: async (request) => ({ ip: clientAddress(request.ip) }),
      limit: async () => ({ requests: 5, unit: 'minute' }),
      refundIf: (_, response) => response.statusCode < 400,
    }),
    forExpress<Request, Response>(limiter, {
      descriptors: (request) => ({ user: request.body.user }),
      onDenied: (_, response, { retryAfterMs }) => response.json({ retryAfterMs }),
    }),
    (request, response) => {
      response.json([request.query, request.rateLimit?.remaining]);
    },
  );

fastify()
  .addHook(
    'onRequest',
    forFastify(limiter, { descriptors: (request) => ({ ip: clientAddress(request.ip) }) }),
  )
  .get('/', async (request) => request.rateLimit?.remaining);

new Hono()
  .use(
    forWeb<Context>(limiter, {
      descriptors: (c) => ({ ip: clientAddress(c.req.header('x-forwarded-for')) }),
    }),
  )
  .get('/', (c) => c.json(decisionOf(c)?.remaining));

const guard = forWeb(limiter, {
  descriptors: ({ headers }) => ({ ip: clientAddress(headers.get('x-forwarded-for')) }),
});
export const GET = (request: globalThis.Request) =>
  guard(request, ({ rateLimit }) => globalThis.Response.json(rateLimit?.remaining));

// @ts-expect-error: a unit is singular.
limiter.take({ customer: 1 }, { limit: { requests: 5, unit: 'minutes' } });
