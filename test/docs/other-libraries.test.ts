// The calls in the tables of equivalents, run on both libraries.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import Bottleneck from 'bottleneck';
import express from 'express';
import { RateLimiterMemory } from 'rate-limiter-flexible';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { createLimiter } from '../../src/embedded/index.js';
import { clientAddress } from '../../src/sdk/index.js';
import { rateLimit } from '../../src/sdk/middleware/http.js';
import { awayFromEdge } from '../support/processes.mjs';
import { ROOT } from '../support/tools.mjs';

const PAGE = readFileSync(join(ROOT, 'docs/guides/other-libraries.md'), 'utf8');

const evaluate = (code, variables) =>
  new Function(...Object.keys(variables), `return ${code}`)(...Object.values(variables));

function newLimiter() {
  const limiter = evaluate(/createLimiter\(\{.*?^\}\)/ms.exec(PAGE)[0], { createLimiter });
  onTestFinished(() => limiter.close());
  return limiter;
}

/** The first code in each cell, for the rows of a library's table in which Tokenwell's fits the pattern. */
function rowsOf(library, pattern) {
  const section = PAGE.split('\n## ').find((text) => text.startsWith(library));
  const rows = section.matchAll(/^\|[^`|]*`(.*?)`[^|]*\| `(.*?)`/gm);
  return Array.from(rows, ([, theirs, ours]) => ({ theirs, ours })).filter(({ ours }) => pattern.test(ours));
}

beforeAll(() => awayFromEdge(3_600_000));

test('each call leaves as much as its equivalent in rate-limiter-flexible does', async () => {
  const [limiter, other] = [newLimiter(), new RateLimiterMemory({ points: 10, duration: 3600 })];
  const left = [];
  for (const { theirs, ours } of rowsOf('rate-limiter-flexible', /^limiter\./)) {
    await evaluate(theirs, { limiter: other });
    await evaluate(ours, { limiter });
    left.push((await limiter.peek({ user: 'ada' })).remaining);
    expect(left.at(-1), ours).toBe((await other.get('ada'))?.remainingPoints ?? 10);
  }
  expect(left).toEqual([8, 5, 6, 6, 0, 10]);
});

test('each call gives what its equivalent in Bottleneck does', async () => {
  const results = [];
  for (const { theirs, ours } of rowsOf('Bottleneck', /^limiter\./)) {
    const given = { job: async () => 'done', maps: { vendor: 'maps' } };
    const result = await evaluate(ours, { ...given, limiter: newLimiter() });
    results.push([
      await evaluate(theirs, { ...given, limiter: new Bottleneck() }),
      result?.allowed ?? result,
    ]);
  }
  expect(results.slice(0, -1)).toEqual([...Array(4).fill(['done', 'done']), [true, true]]);
});

test("each equivalent of express-rate-limit's options has its effect on an eleventh request", async () => {
  const outcomes = {};
  for (const { theirs, ours } of rowsOf('express-rate-limit', /^\w+: /)) {
    const options = { descriptors: () => ({ user: 'ada' }), ...evaluate(`{ ${ours} }`, { clientAddress }) };
    const server = express()
      .use((request, _, next) => {
        Object.assign(request, { user: { id: 'ada', plan: 50, admin: true } });
        next();
      })
      .use(rateLimit(newLimiter(), options), (_, response) => response.end())
      .listen(0, '127.0.0.1');
    onTestFinished(() => server.close().closeAllConnections());
    await once(server, 'listening');
    const send = () => fetch(`http://127.0.0.1:${server.address().port}`);
    for (let sent = 0; sent < 10; sent++) await send();
    const { status, headers } = await send();
    outcomes[theirs] = `${status} of ${headers.get('ratelimit-limit')}`;
  }
  expect(outcomes).toEqual({
    'windowMs: 60_000, limit: 100': '200 of 100',
    limit: '200 of 50',
    keyGenerator: '429 of 10',
    ipv6Subnet: '429 of 10',
    skip: '200 of null',
    skipSuccessfulRequests: '200 of 10',
    skipFailedRequests: '429 of 10',
    handler: '503 of 10',
  });
});
