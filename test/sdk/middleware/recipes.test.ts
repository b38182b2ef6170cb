// The examples of docs/middleware.md, run as they are written.
import 'reflect-metadata';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { createAdaptorServer } from '@hono/node-server';
import { Controller, Get, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import express from 'express';
import fastify from 'fastify';
import { Hono } from 'hono';
import Koa from 'koa';
import { afterAll, beforeAll, beforeEach, expect, test } from 'vitest';
import { createLimiter } from '../../../src/sdk/index.js';
import { awayFromEdge, run } from '../../support/processes.mjs';
import { serve } from '../../support/tokenwell.mjs';
import { ROOT } from '../../support/tools.mjs';
import { inProcess, overGrpc, overHttp } from './frameworks.js';

const PAGE = readFileSync(join(ROOT, 'docs/middleware.md'), 'utf8');
const AsyncFunction = (async () => {}).constructor;

let limiter;
beforeAll(async () => {
  await awayFromEdge(86_400_000, 60_000);
  const { grpc } = await serve({
    limits:
      'domain: test\ndescriptors: [{ key: ip, value: 127.0.0.1, rate_limit: { unit: day, requests_per_unit: 2 } }]',
  });
  limiter = createLimiter({ address: grpc, domain: 'test', timeoutMs: 20_000 });
});
beforeEach(() => limiter.reset({ ip: '127.0.0.1' }));
afterAll(() => limiter.close());

/** Runs the first example under a heading with these variables, and resolves to its variable `result`. */
function example(heading, variables, result = 'app') {
  const [, code] = /```js\n(.*?)```/s.exec(PAGE.slice(PAGE.indexOf(`# ${heading}\n`)));
  const body = code
    .replace(/^import (.*) from (.*);/gm, 'const $1 = await load($2);')
    .replace(/^export /gm, '');
  const given = { ...variables, limiter, load: (name) => import(/* @vite-ignore */ name) };
  return new AsyncFunction(...Object.keys(given), `${body}; return ${result}`)(...Object.values(given));
}

/** Decorators are applied by hand, since tests are not compiled with them. */
async function nestApp() {
  class Hello {
    get() {
      return 'hello';
    }
  }
  class Root {}
  Get()(Hello.prototype, 'get', Object.getOwnPropertyDescriptor(Hello.prototype, 'get'));
  Controller()(Hello);
  Module({ controllers: [Hello] })(Root);
  return NestFactory.create(Root, { logger: false });
}

const hello = (_, response) => response.end('hello');
const RECIPES = {
  Express: async (name) => overHttp(createServer((await example(name, { app: express() })).use(hello))),
  'node:http': async (name) => overHttp(await example(name, { handle: hello }, 'server')),
  async Fastify(name) {
    const app = fastify().get('/', async () => 'hello');
    await example(name, { app }, 'undefined');
    await app.ready();
    return overHttp(app.server);
  },
  async Hono(name) {
    const app = (await example(name, { app: new Hono() })).get('/', (c) => c.text('hello'));
    return overHttp(createAdaptorServer({ fetch: app.fetch }));
  },
  'Next and other Request handlers': async (name) => inProcess(await example(name, {}, 'GET')),
  'grpc-js': async (name) =>
    overGrpc(await example(name, {}, 'server'), (_, respond) => respond(null, Buffer.from('hello'))),
  async Koa(name) {
    const app = (await example(name, { app: new Koa() })).use((ctx) => Object.assign(ctx, { body: 'hello' }));
    return overHttp(createServer(app.callback()));
  },
  async Nest(name) {
    const app = await nestApp();
    await example(name, { app }, 'undefined');
    await app.init();
    return overHttp(app.getHttpServer());
  },
};

test.each(Object.keys(RECIPES))('%s limits by address, whatever a client forges', async (name) => {
  const send = await RECIPES[name](name);
  const seen = [];
  for (const forged of ['192.0.2.1', '192.0.2.2', '192.0.2.3']) {
    const { status, headers, body } = await send({ 'x-forwarded-for': `${forged}, 127.0.0.1` });
    seen.push([status, headers['ratelimit-remaining'], 'retry-after' in headers, body.includes('hello')]);
  }
  expect(seen).toEqual([
    [200, '1', false, true],
    [200, '0', false, true],
    [429, '0', true, false],
  ]);
});

test('the login example counts only failures', async () => {
  const login = (request, response) => response.sendStatus(request.headers.password === 'right' ? 200 : 401);
  const send = await overHttp(
    createServer(await example('Count only failures', { app: express(), login })),
    '/login',
    'POST',
  );
  const replies = [];
  for (const password of ['right', 'a', 'right', 'right', 'b', 'right'])
    replies.push(await send({ password }));
  expect(replies.map(({ status }) => status)).toEqual([200, 401, 200, 200, 401, 429]);
  expect(JSON.parse(replies[5].body)).toMatchObject({ error: 'Too many attempts' });
});

test("the options and the decision are typed on each framework's own types", async () => {
  const options = [
    '--ignoreConfig',
    '--noEmit',
    '--strict',
    '--skipLibCheck',
    '--module',
    'nodenext',
    '--types',
    'node',
  ];
  const compiler = join(ROOT, 'node_modules/typescript/bin/tsc');
  const file = join(import.meta.dirname, 'typed-apps.ts');
  expect(await run(process.execPath, [compiler, ...options, file], { cwd: ROOT })).toMatchObject({
    code: 0,
    stdout: '',
  });
});
