import { once } from 'node:events';
import { request } from 'node:http';
import { describe, expect, it } from 'vitest';
import { createGuard } from '../../../src/server/debug/guard.js';
import { limitsOf, monitored, perDay } from '../../support/monitored.js';

const LIMITS = limitsOf({ key: 'user', ...perDay(2) });
const DATA_ROUTES = ['/metrics', '/stats', '/rlconfig', '/page/status', '/page/explain'];

/** Unlike `fetch`, it sends any Host and Sec-Fetch header. */
async function statusOf(url, headers = {}, body = '{"domain":"api","entries":[]}') {
  const post = /page\/(status|explain)/.test(url);
  const [response] = await once(
    request(url, { method: post ? 'POST' : 'GET', headers }).end(post ? body : undefined),
    'response',
  );
  return response.resume().statusCode;
}

const statusesOf = async (url, headers) => [
  ...new Set(await Promise.all(DATA_ROUTES.map((path) => statusOf(url + path, headers)))),
];

describe('access', () => {
  it('with a token, every route that gives data asks for it, on both ports', async () => {
    const prometheus = { host: '127.0.0.1', port: 0, path: '/m' };
    const { url, listeners } = await monitored(LIMITS, { token: 'right', settings: { prometheus } });
    for (const [authorization, status] of [
      ['', 401],
      ['Bearer wrong', 401],
      ['Bearer right', 200],
    ]) {
      expect(await statusesOf(url, { authorization, host: 'limits.example.com' })).toEqual([status]);
      expect(await statusOf(`http://${listeners.prometheus.address}/m`, { authorization })).toBe(status);
    }
    expect(await statusOf(`${url}/`)).toBe(200);
    expect(await statusOf(`http://${listeners.prometheus.address}/stats`)).toBe(404);
  });

  it('without one, a name that a stranger could own is refused', async () => {
    const { url } = await monitored(LIMITS);
    for (const host of ['rebound.example:6070', 'localhost.example', '127.0.0.1.example', 'example.']) {
      expect(await statusesOf(url, { host })).toEqual([403]);
    }
    for (const host of [
      'localhost:6070',
      '[::1]:6070',
      '127.0.0.1',
      'ratelimit:6070',
      'a.b.svc.cluster.local',
    ]) {
      expect(await statusesOf(url, { host })).toEqual([200]);
    }
  });

  it('across a network a scraper may use any name, and a browser may not', () => {
    const guard = (agent, audience) => () =>
      createGuard(undefined)(
        {
          headers: { host: 'ratelimit.istio-system', 'user-agent': agent },
          socket: { localAddress: '192.0.2.1' },
        },
        audience,
      );
    expect(guard('Prometheus/3', 'tools')).not.toThrow();
    expect(guard('Prometheus/3', 'page')).toThrow('another site');
    expect(guard('Mozilla/5.0', 'tools')).toThrow('another site');
  });

  it("another site's request is refused, but a link from it works", async () => {
    const { url } = await monitored(LIMITS);
    for (const headers of [
      { 'sec-fetch-site': 'cross-site' },
      { 'sec-fetch-site': 'same-site' },
      { origin: 'null' },
    ]) {
      expect(await statusesOf(url, headers)).toEqual([403]);
    }
    expect(
      await statusOf(`${url}/stats`, { 'sec-fetch-site': 'cross-site', 'sec-fetch-dest': 'document' }),
    ).toBe(200);
  });
});

describe('routes', () => {
  it('answer bad requests with a cause', async () => {
    const { url } = await monitored(LIMITS);
    for (const body of ['', 'null', '{"domain":"api","entries":[null]}']) {
      expect(await statusOf(`${url}/page/explain`, {}, body)).toBe(400);
    }
    expect(await statusOf(`${url}/page/explain`, {}, ' '.repeat(66_000))).toBe(413);
    expect(await statusOf(`${url}/page/missing.js`)).toBe(404);
    expect((await fetch(`${url}/metrics`, { method: 'POST' })).status).toBe(405);
  });

  it('say which port is taken', async () => {
    const { listeners } = await monitored(LIMITS);
    const debug = { host: '127.0.0.1', port: Number(listeners.debug.address.split(':')[1]) };
    await expect(monitored(LIMITS, { settings: { debug } })).rejects.toThrow(`on ${listeners.debug.address}`);
  });

  it("/rlconfig has the reference's line, with our additions after it", async () => {
    const rate_limit = {
      unit: 'second',
      unit_multiplier: 10,
      requests_per_unit: 5,
      algorithm: 'token_bucket',
    };
    const server = await monitored(
      limitsOf({ key: 'user', ...perDay(2) }, { key: 'a', value: 'b', shadow_mode: true, rate_limit }),
    );
    expect(await server.get('/rlconfig')).toBe(
      'api.user: unit=DAY requests_per_unit=2, shadow_mode: false, quota_mode: false\n' +
        'api.a_b: unit=SECOND requests_per_unit=5, shadow_mode: true, quota_mode: false, ' +
        'unit_multiplier: 10, algorithm: token_bucket, burst: 5\n',
    );
  });

  it('explaining spends nothing, and a mask differs from one server to the next', async () => {
    const servers = [await monitored(LIMITS), await monitored(LIMITS)];
    const query = { domain: 'api', entries: [{ key: 'user', value: 'ada' }] };
    await servers[0].hit({ user: 'ada' });
    const [first, again, other] = await Promise.all(
      [0, 0, 1].map((index) => servers[index].post('/page/explain', query)),
    );
    expect(first.usage).toMatchObject([{ remaining: 1, capacity: 2 }]);
    expect(again).toEqual(first);
    expect(other.mask).not.toBe(first.mask);
  });
});
