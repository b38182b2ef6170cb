import { once } from 'node:events';
import { createServer } from 'node:http';
import { promisify } from 'node:util';
import { Client, credentials, Metadata, Server, ServerCredentials, status } from '@grpc/grpc-js';
import express from 'express';
import fastify from 'fastify';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { createLimiter } from '../../../src/sdk/index.js';
import { rateLimit as forFastify } from '../../../src/sdk/middleware/fastify.js';
import { rateLimit as forGrpc } from '../../../src/sdk/middleware/grpc.js';
import { rateLimit } from '../../../src/sdk/middleware/http.js';
import { SHOULD_RATE_LIMIT } from '../../../src/wire/protos.js';
import { awayFromEdge } from '../../support/processes.mjs';
import { serve } from '../../support/tokenwell.mjs';

let limiter;
beforeAll(async () => {
  await awayFromEdge(3_600_000, 30_000);
  const { grpc } = await serve({
    limits: 'domain: test\ndescriptors: [{ key: user, rate_limit: { unit: hour, requests_per_unit: 2 } }]',
  });
  limiter = createLimiter({ address: grpc, domain: 'test', timeoutMs: 20_000 });
});
afterAll(() => limiter.close());

const options = {
  descriptors: ({ headers, url }) => (url === '/health' ? undefined : { user: headers['x-user'] }),
};

const FRAMEWORKS = {
  'node:http'(handle) {
    const guard = rateLimit(limiter, options);
    return createServer((request, response) =>
      guard(request, response, (error) => response.writeHead(error ? 500 : 200).end(error ? '' : handle())),
    );
  },
  Express: (handle) =>
    createServer(
      express()
        .set('env', 'test')
        .use(rateLimit(limiter, options), (_, response) => response.send(handle())),
    ),
  async Fastify(handle) {
    const app = fastify()
      .addHook('onRequest', forFastify(limiter, options))
      .get('/*', async () => handle());
    return (await app.ready()).server;
  },
};

describe.each(Object.keys(FRAMEWORKS))('%s', (name) => {
  async function start() {
    const app = { handled: 0 };
    const server = await FRAMEWORKS[name](() => `reply ${++app.handled}`);
    await once(server.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void server.close());
    return Object.assign(app, {
      get: (path, headers) => fetch(`http://127.0.0.1:${server.address().port}${path}`, { headers }),
    });
  }

  test('answers 429 with RateLimit and Retry-After headers, and does not run the handler', async () => {
    const app = await start();
    const seen = [];
    for (let count = 0; count < 3; count++) {
      const { status, headers } = await app.get('/', { 'x-user': name });
      expect(Math.abs(headers.get('ratelimit-reset') - (3600 - ((Date.now() / 1000) % 3600)))).toBeLessThan(
        20,
      );
      seen.push([
        status,
        headers.get('ratelimit-limit'),
        headers.get('ratelimit-remaining'),
        headers.get('retry-after') === headers.get('ratelimit-reset'),
      ]);
    }
    expect(seen).toEqual([
      [200, '2', '1', false],
      [200, '2', '0', false],
      [429, '2', '0', true],
    ]);
    expect(app.handled).toBe(2);
  });

  test('skips a request on request, but fails one whose descriptor lacks its value', async () => {
    const app = await start();
    const skipped = await app.get('/health');
    expect([
      skipped.status,
      skipped.headers.has('ratelimit-limit'),
      (await app.get('/')).status,
      app.handled,
    ]).toEqual([200, false, 500, 1]);
  });
});

test('the grpc-js interceptor ends a refused call with RESOURCE_EXHAUSTED before its handler runs', async () => {
  const echo = { ...SHOULD_RATE_LIMIT, path: '/test.Echo/Say' };
  const descriptors = ({ path, metadata }) => ({ user: `${path} ${metadata.get('x-user')}` });
  const server = new Server({ interceptors: [forGrpc(limiter, { descriptors })] });
  let handled = 0;
  server.addService({ Say: echo }, { Say: (_, respond) => respond(null, Buffer.from(`reply ${++handled}`)) });
  const port = await promisify(server.bindAsync).call(
    server,
    '127.0.0.1:0',
    ServerCredentials.createInsecure(),
  );
  const client = new Client(`127.0.0.1:${port}`, credentials.createInsecure());
  const say = () =>
    new Promise((resolve) => {
      let headers;
      const done = (error, reply) => resolve({ error, reply: reply?.toString(), headers });
      client
        .makeUnaryRequest(
          echo.path,
          echo.requestSerialize,
          echo.responseDeserialize,
          Buffer.from('hi'),
          new Metadata(),
          done,
        )
        .on('metadata', (metadata) => {
          headers = metadata.getMap();
        });
    });
  expect(await say()).toMatchObject({
    reply: 'reply 1',
    headers: { 'ratelimit-limit': '2', 'ratelimit-remaining': '1' },
  });
  await say();
  const { error } = await say();
  expect([error.code, handled]).toEqual([status.RESOURCE_EXHAUSTED, 2]);
  expect(Number(error.metadata.get('retry-after')[0])).toBeGreaterThan(0);
  client.close();
  server.forceShutdown();
});
