// One app on each framework: some limiters, and a handler that answers with the status that it is asked for.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { promisify } from 'node:util';
import { Client, credentials, Metadata, Server, ServerCredentials, status } from '@grpc/grpc-js';
import express from 'express';
import fastify from 'fastify';
import { Hono } from 'hono';
import { onTestFinished } from 'vitest';
import * as forFastify from '../../../src/sdk/middleware/fastify.js';
import * as forGrpc from '../../../src/sdk/middleware/grpc.js';
import * as forHttp from '../../../src/sdk/middleware/http.js';
import * as forWeb from '../../../src/sdk/middleware/web.js';
import { SHOULD_RATE_LIMIT } from '../../../src/wire/protos.js';

async function replyOf(pending) {
  const response = await pending;
  return {
    status: response.status,
    headers: Object.fromEntries(response.headers),
    body: await response.text(),
  };
}

/** Resolves to a function that sends one request with some headers. */
export async function overHttp(server, path = '/', method = 'GET') {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  const url = `http://127.0.0.1:${server.address().port}${path}`;
  return (headers, signal) => replyOf(fetch(url, { method, headers, signal }));
}

export const inProcess = (handler) => (headers) =>
  replyOf(handler(new Request('http://app.test/', { headers })));

const AS_HTTP = { [status.RESOURCE_EXHAUSTED]: 429, [status.UNAUTHENTICATED]: 401, [status.INTERNAL]: 500 };

export async function overGrpc(server, handler) {
  const echo = { ...SHOULD_RATE_LIMIT, path: '/test.Echo/Say' };
  server.addService({ Say: echo }, { Say: handler });
  const port = await promisify(server.bindAsync).call(
    server,
    '127.0.0.1:0',
    ServerCredentials.createInsecure(),
  );
  const client = new Client(`127.0.0.1:${port}`, credentials.createInsecure());
  onTestFinished(() => {
    client.close();
    server.forceShutdown();
  });
  return (sent = {}) =>
    new Promise((resolve) => {
      const headers = {};
      const done = (error, reply) =>
        resolve({
          status: error ? AS_HTTP[error.code] : 200,
          headers: { ...headers, ...error?.metadata.getMap() },
          body: error?.details ?? reply.toString(),
        });
      const { path, requestSerialize, responseDeserialize } = echo;
      client
        .makeUnaryRequest(
          path,
          requestSerialize,
          responseDeserialize,
          Buffer.from('hi'),
          Metadata.fromHttp2Headers(sent),
          done,
        )
        .on('metadata', (metadata) => Object.assign(headers, metadata.getMap()));
    });
}

const onNode = {
  header: (request, name) => request.headers[name],
  succeeded: (response) => response.statusCode < 400,
};
const onWeb = {
  succeeded: (response) => response.ok,
  deny: (_, text) => new Response(text),
};

/** `handle(request, decision)` resolves to `[status, body]`. */
export const FRAMEWORKS = {
  'node:http': {
    ...onNode,
    deny: (response, text) => response.end(text),
    start(limiter, list, handle) {
      const guards = list.map((options) => forHttp.rateLimit(limiter, options));
      const step = (request, response, index) => async (error) => {
        if (error) return response.writeHead(500).end();
        if (guards[index]) return guards[index](request, response, step(request, response, index + 1));
        const [code, body] = await handle(request, request.rateLimit);
        response.writeHead(code).end(body);
      };
      return overHttp(createServer((request, response) => step(request, response, 0)()));
    },
  },
  Express: {
    ...onNode,
    deny: (response, text) => response.send(text),
    start(limiter, list, handle) {
      const guards = list.map((options) => forHttp.rateLimit(limiter, options));
      const app = express().set('env', 'test');
      app.get('/', ...guards, async (request, response) => {
        const [code, body] = await handle(request, request.rateLimit);
        response.status(code).send(body);
      });
      return overHttp(createServer(app));
    },
  },
  Fastify: {
    ...onNode,
    deny: (reply, text) => reply.send(text),
    async start(limiter, list, handle) {
      const onRequest = list.map((options) => forFastify.rateLimit(limiter, options));
      // With an async onSend hook, a reply is not yet sent when `send` returns.
      const app = fastify().addHook('onSend', () => new Promise((resolve) => setImmediate(resolve)));
      app.get('/', { onRequest }, async (request, reply) => {
        const [code, body] = await handle(request, request.rateLimit);
        reply.code(code);
        return body;
      });
      return overHttp((await app.ready()).server);
    },
  },
  Hono: {
    ...onWeb,
    header: (c, name) => c.req.header(name),
    start(limiter, list, handle) {
      const app = new Hono().onError((_, c) => c.text('', 500));
      app.get('/', ...list.map((options) => forWeb.rateLimit(limiter, options)), async (c) => {
        const [code, body] = await handle(c, forWeb.decisionOf(c));
        return c.text(body, code);
      });
      return inProcess(app.fetch);
    },
  },
  'a Request handler': {
    ...onWeb,
    header: (request, name) => request.headers.get(name),
    start(limiter, list, handle) {
      const handler = async (request) => {
        const [code, body] = await handle(request, request.rateLimit);
        return new Response(body, { status: code });
      };
      const guards = list.map((options) => forWeb.rateLimit(limiter, options));
      const guarded = guards.reduceRight((next, guard) => (request) => guard(request, next), handler);
      return inProcess((request) => guarded(request).catch(() => new Response('', { status: 500 })));
    },
  },
  'grpc-js': {
    header: ({ metadata }, name) => metadata.get(name)[0],
    succeeded: ({ code }) => code === status.OK,
    deny: (response, details) => Object.assign(response, { details }),
    start(limiter, list, handle) {
      const server = new Server({ interceptors: list.map((options) => forGrpc.rateLimit(limiter, options)) });
      return overGrpc(server, async (call, respond) => {
        const [code, body] = await handle(call, forGrpc.decisionOf(call));
        respond(code === 200 ? null : { code: status.UNAUTHENTICATED }, Buffer.from(body));
      });
    },
  },
};
