import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { Hono } from 'hono';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { createLimiter } from '../../../src/sdk/index.js';
import { rateLimit } from '../../../src/sdk/middleware/web.js';
import { times } from '../../support/fleet.js';
import { awayFromEdge, eventually } from '../../support/processes.mjs';
import { serve } from '../../support/tokenwell.mjs';
import { FRAMEWORKS } from './frameworks.js';

let limiter;
beforeAll(async () => {
  await awayFromEdge(86_400_000, 60_000);
  const { grpc } = await serve({ limits: 'domain: test\ndescriptors: []' });
  limiter = createLimiter({ address: grpc, domain: 'test', timeoutMs: 20_000 });
});
afterAll(() => limiter.close());

/** Options for a counter that no other test uses. */
function daily(requests, rest = {}) {
  const key = { user: randomUUID() };
  return { descriptors: () => key, limit: { requests, unit: 'day' }, ...rest };
}
const later = (value) => () => new Promise((resolve) => setImmediate(resolve, value));
const leftOf = async ({ descriptors, limit }) => (await limiter.peek(descriptors(), { limit })).remaining;
const shown = ({ status, headers }) => [status, headers['ratelimit-limit'], headers['ratelimit-remaining']];

async function inTurn(count, send) {
  const replies = [];
  for (let sent = 0; sent < count; sent++) replies.push(await send());
  return replies;
}

describe.each(Object.entries(FRAMEWORKS))('%s', (_, { start, header, succeeded, deny }) => {
  async function app(...list) {
    const send = await start(limiter, list, (request, decision) => {
      send.handled++;
      return [Number(header(request, 'x-status') ?? 200), JSON.stringify(decision ?? null)];
    });
    return Object.assign(send, { handled: 0 });
  }

  test('waits for descriptors, cost and limit, and gives the handler its decision', async () => {
    const { descriptors, limit } = daily(7);
    const send = await app({ descriptors: later(descriptors()), cost: later(3), limit: later(limit) });
    const replies = await inTurn(3, send);
    expect(replies.map(shown)).toEqual([
      [200, '7', '4'],
      [200, '7', '1'],
      [429, '7', '0'],
    ]);
    expect(JSON.parse(replies[0].body)).toMatchObject({ allowed: true, limit: 7, remaining: 4 });
    expect([Number(replies[2].headers['retry-after']) > 0, send.handled]).toEqual([true, 2]);
  });

  test('a lookup or an onDenied that fails is an error, and the handler does not run', async () => {
    const faults = [
      daily(5, { descriptors: () => Promise.reject(new Error('no database')) }),
      daily(5, { limit: later({ requests: '5', unit: 'day' }) }),
      daily(0, { onDenied: () => Promise.reject(Object.assign(new Error('no page'), { statusCode: 500 })) }),
    ];
    for (const options of faults) {
      const send = await app(options);
      expect([(await send()).status, send.handled]).toEqual([500, 0]);
    }
  });

  test('refundIf counts only failures, and 5 of 50 guesses at once get through', async () => {
    const send = await app(daily(5, { refundIf: async (_, response) => succeeded(response) }));
    expect((await inTurn(8, send)).map(({ status }) => status)).toEqual(Array(8).fill(200));
    const guesses = await Promise.all(times(50, () => send({ 'x-status': '401' })));
    expect(guesses.filter(({ status }) => status === 401)).toHaveLength(5);
    expect([(await send()).status, send.handled]).toEqual([429, 13]);
  });

  test('a refund is not overtaken by the next request, and a refusal earns none', async () => {
    const options = daily(1, { refundIf: (request) => header(request, 'x-status') !== '401' });
    const send = await app(options);
    expect((await inTurn(5, send)).map(({ status }) => status)).toEqual(Array(5).fill(200));
    await send({ 'x-status': '401' });
    expect([(await send()).status, (await send()).status, await leftOf(options)]).toEqual([429, 429, 0]);
  });

  test('a refundIf that throws spoils no response, and leaves the request counted', async () => {
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    onTestFinished(() => warn.mockRestore());
    const send = await app(daily(2, { refundIf: () => Promise.reject(new Error('a bug')) }));
    expect((await inTurn(3, send)).map(({ status }) => status)).toEqual([200, 200, 429]);
    expect(warn.mock.calls).toEqual([[expect.stringContaining('a bug'), expect.anything()]]);
  });

  test('onDenied sends its own body, with the status and headers already set', async () => {
    const onDenied = async (_, response, { limit }) => deny(response, await later(`only ${limit}`)());
    const send = await app(daily(0, { onDenied }));
    const reply = await send();
    expect([...shown(reply), reply.body, send.handled]).toEqual([429, '0', '0', 'only 0', 0]);
    expect(reply.headers).toHaveProperty('retry-after');
  });

  test.each([[[2, 1000]], [[1000, 2]]])('of the limits %o, the tightest shows', async (limits) => {
    const replies = await inTurn(3, await app(...limits.map((requests) => daily(requests))));
    expect(replies.map(shown)).toEqual([
      [200, '2', '1'],
      [200, '2', '0'],
      [429, '2', '0'],
    ]);
    expect(JSON.parse(replies[0].body).limit).toBe(2);
  });

  test("with its headers off a limiter shows nothing, nor another's room beside its refusal", async () => {
    const [passed, refused] = await inTurn(2, await app(daily(1000), daily(1, { headers: false })));
    expect([shown(passed), JSON.parse(passed.body).limit, refused.status]).toEqual([
      [200, '1000', '999'],
      1,
      429,
    ]);
    expect(Object.keys(refused.headers).filter((name) => /^(ratelimit|retry)/.test(name))).toEqual([]);
  });
});

test('on Express, a client that hangs up before its failure is known gets no refund', async () => {
  const refundIf = vi.fn((_, response) => response.statusCode < 400);
  const options = daily(5, { refundIf });
  const client = new AbortController();
  let hungUp = false;
  const send = await FRAMEWORKS.Express.start(limiter, [options], async ({ res }) => {
    client.abort();
    await once(res, 'close');
    hungUp = true;
    return [401, ''];
  });
  await expect(send({}, client.signal)).rejects.toThrow('abort');
  await eventually(() => hungUp);
  expect([await leftOf(options), refundIf.mock.results.some(({ value }) => value)]).toEqual([4, false]);
});

test('on Fastify, a refused client that hangs up does not reach the handler', async () => {
  const client = new AbortController();
  const handle = vi.fn(() => [200, '']);
  let hungUp = false;
  const onDenied = async (_, reply) => {
    client.abort();
    await once(reply.raw, 'close');
    hungUp = true;
  };
  const send = await FRAMEWORKS.Fastify.start(limiter, [daily(0, { onDenied })], handle);
  await expect(send({}, client.signal)).rejects.toThrow('abort');
  await eventually(() => hungUp);
  await leftOf(daily(1));
  expect(handle).not.toHaveBeenCalled();
});

test('a redirect, whose headers cannot be changed, gets them too; a refusal keeps those of Hono', async () => {
  const redirect = () => Response.redirect('http://app.test/next');
  const plain = await rateLimit(limiter, daily(1))(new Request('http://app.test/'), redirect);
  const app = new Hono().use((c, next) => {
    c.header('x-id', '7');
    return next();
  });
  app.get('/', rateLimit(limiter, daily(1)), redirect);
  for (const { status, headers } of [plain, await app.request('/')])
    expect([status, headers.get('location'), headers.get('ratelimit-limit')]).toEqual([
      302,
      'http://app.test/next',
      '1',
    ]);
  const { status, headers } = await app.request('/');
  expect([status, headers.get('x-id'), headers.get('ratelimit-remaining')]).toEqual([429, '7', '0']);
});

test.each([
  [{ limit: 100 }, 'limit must be an object'],
  [{ headers: 'draft-8' }, 'true or false'],
  [{ refundIf: true }, 'refundIf must be a function'],
  [{ onDenied: 'slow down' }, 'onDenied must be a function'],
])('%o is refused at start-up', (options, cause) => {
  expect(() => rateLimit(limiter, daily(1, options))).toThrow(cause);
});
