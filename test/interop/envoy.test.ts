import { once } from 'node:events';
import { connect } from 'node:net';
import { beforeAll, describe, expect, test } from 'vitest';
import { ENVOY, startEnvoy } from '../support/envoy.mjs';
import { awayFromEdge, eventually } from '../support/processes.mjs';
import { callOf, connect as connectRls, descriptor } from '../support/rls-client.js';
import { portOf, serve } from '../support/tokenwell.mjs';

describe.skipIf(!ENVOY).each([[[]], [['--no-fast-path']]])(
  'envoy/envoy.yaml with the example limits, and the flags %j',
  (args) => {
    let server;
    let envoy;
    beforeAll(async () => {
      server = await serve({ args });
      envoy = await startEnvoy({ ports: { 8081: portOf(server.grpc) } });
      // Connects Envoy to the server, so that no counted request has to wait for that.
      await eventually(async () =>
        (await fetch(envoy.url, { headers: { 'x-user': `${Math.random()}` } })).headers.has(
          'x-ratelimit-limit',
        ),
      );
    });

    /** A raw request, because fetch would refuse or re-encode these bytes. */
    async function statusFor(user) {
      const socket = connect(envoy.ports[10000], '127.0.0.1');
      socket.write(`GET / HTTP/1.1\r\nhost: app\r\nx-user: ${user}\r\n\r\n`, 'latin1');
      const [reply] = await once(socket, 'data');
      socket.destroy();
      return Number(String(reply).split(' ')[1]);
    }

    test('five requests pass and the next get 429, with the headers to match', async () => {
      await awayFromEdge(60_000, 5000);
      for (const [status, remaining] of [
        [200, 4],
        [200, 3],
        [200, 2],
        [200, 1],
        [200, 0],
        [429, 0],
        [429, 0],
      ]) {
        // A full sliding window has room for one more once a fifth of the next has passed.
        const roomAtMs = remaining === 0 ? 72_000 : 60_000;
        const secondsLeft = () => Math.ceil((roomAtMs - (Date.now() % 60_000)) / 1000);
        const before = secondsLeft();
        const response = await fetch(envoy.url, { headers: { 'x-user': 'ada' } });
        expect([response.status, response.headers.get('x-ratelimit-remaining')]).toEqual([
          status,
          String(remaining),
        ]);
        expect(response.headers.get('x-ratelimit-limit')).toBe('5, 5;w=60;name="per-user"');
        expect(Number(response.headers.get('x-ratelimit-reset'))).toBeLessThanOrEqual(before);
        expect(Number(response.headers.get('x-ratelimit-reset'))).toBeGreaterThanOrEqual(secondsLeft());
      }
      expect((await fetch(envoy.url, { headers: { 'x-user': 'admin' } })).status).toBe(200);
    });

    test('a cost charged at the end of the stream counts, even past the limit', async () => {
      await awayFromEdge(3_600_000);
      const client = connectRls(server.grpc);
      const look = async () =>
        (await client.decide(callOf('demo', descriptor({ tenant: 'acme' }, { cost: 0 })))).statuses[0];
      const request = async () => (await fetch(envoy.url, { headers: { 'x-tenant': 'acme' } })).status;
      expect(await request()).toBe(200);
      await eventually(async () => (await look()).remaining === 400);
      expect(await request()).toBe(200);
      await eventually(async () => (await look()).over);
      expect(await request()).toBe(429);
      client.close();
    });

    test.each([
      ['60 KB long', `${'x'.repeat(60_000)}a`, `${'x'.repeat(60_000)}b`],
      ['not UTF-8', 'caf\xff', 'caf\xfe'],
      ['full of separators', 'a|user=b_c{}', 'a%7cuser%3db_c{}'],
    ])('a header that is %s is limited, apart from its near twin', async (_, user, twin) => {
      await awayFromEdge(60_000, 5000);
      const statuses = [];
      for (const value of [...Array(6).fill(user), twin]) statuses.push(await statusFor(value));
      expect(statuses).toEqual([200, 200, 200, 200, 200, 429, 200]);
    });
  },
);
