import { beforeAll, expect, test } from 'vitest';
import { MAX_BODY_BYTES } from '../../../src/server/http/listener.js';
import { healthOf, postJson } from '../../support/drop-in.mjs';
import { awayFromEdge, eventually } from '../../support/processes.mjs';
import { callOf, connect, descriptor } from '../../support/rls-client.js';
import { serve } from '../../support/tokenwell.mjs';

const limits =
  'domain: d\ndescriptors: [{ key: user, rate_limit: { name: n, unit: day, requests_per_unit: 2 } }]';
let server: Awaited<ReturnType<typeof serve>>;

beforeAll(async () => {
  await awayFromEdge(86_400_000, 60_000);
  server = await serve({ limits, args: ['--retry-after', '--drain-ms', 30_000] });
});

async function post(body) {
  const response = await fetch(`http://${server.http}/json`, { method: 'POST', body, duplex: 'half' });
  return [response.status, await response.text()];
}

test('/json and gRPC spend one counter, and a denial is a 429 with Retry-After', async () => {
  const client = connect(server.grpc);
  await client.decide(callOf('d', descriptor({ user: 'é' })));
  client.close();
  const allowed = await postJson(server, 'd', [{ user: 'é' }, { other: '' }]);
  expect([allowed.status, JSON.parse(allowed.text)]).toEqual([
    200,
    {
      overallCode: 'OK',
      statuses: [
        {
          code: 'OK',
          currentLimit: { name: 'n', requestsPerUnit: 2, unit: 'DAY' },
          durationUntilReset: expect.stringMatching(/^\d+s$/),
        },
        { code: 'OK' },
      ],
    },
  ]);
  const denied = await postJson(server, 'd', [{ user: 'é' }]);
  expect(denied).toMatchObject({ status: 429, overallCode: 'OVER_LIMIT' });
  expect(`${denied.headers.get('retry-after')}s`).toBe(denied.statuses[0].durationUntilReset);
  const stats = await (await fetch(`http://${server.debug}/stats`)).text();
  expect(stats).toContain('ratelimit.service.rate_limit.d.user.total_hits: 3\n');
});

test('fields go by either spelling, and numbers may be strings', async () => {
  const entries = [{ key: 'user', value: 'b' }];
  const descriptors = [
    { entries, limit: { requests_per_unit: '50', unit: 'WEEK' }, hitsAddend: '7' },
    { entries, limit: { requestsPerUnit: 50, unit: 7 }, hits_addend: 2, is_negative_hits: true },
    { entries, limit: { requestsPerUnit: 50, unit: 'WEEK' }, hitsAddend: null },
  ];
  const [, text] = await post(JSON.stringify({ domain: 'd', descriptors, hits_addend: 10 }));
  expect(JSON.parse(text).statuses.map((status) => status.limitRemaining)).toEqual([43, 45, 35]);
});

test.each([
  ['', 'not JSON'],
  [Buffer.from('{"domain":"\xff"}', 'latin1'), 'UTF-8'],
  ['[]', 'must be an object'],
  ['{}', 'the domain is empty'],
  ['{"domain":"d"}', 'descriptors is empty'],
  ['{"domian":"d"}', 'unknown field "domian"'],
  ['{"hitsAddend":1,"hits_addend":1}', 'twice'],
  ['{"hitsAddend":-1}', 'hitsAddend must be a whole number'],
  ['{"descriptors":[{"entries":[{"key":1}]}]}', 'descriptors[0].entries[0].key must be a string'],
  ['{"descriptors":[{"limit":{"unit":"EON"}}]}', 'unit must be one of'],
  [`{"domain":"d","descriptors":[${Array(1025).fill('{}')}]}`, 'more than 1024 descriptors'],
])('bad body %# is a 400 that names the cause', async (body, cause) => {
  expect(await post(body)).toEqual([400, expect.stringContaining(cause)]);
});

test('a body over the cap is refused, whether or not it states its length', async () => {
  const padded = (bytes) => '{"domain":"d","descriptors":[{}]}'.padEnd(bytes);
  expect((await post(padded(MAX_BODY_BYTES)))[0]).toBe(200);
  expect((await post(padded(MAX_BODY_BYTES + 1)))[0]).toBe(413);
  expect((await post(new Blob([padded(3 * MAX_BODY_BYTES)]).stream()))[0]).toBe(413);
});

test('after SIGTERM /healthcheck fails while calls are still answered', async () => {
  expect(await healthOf(server)).toBe('200 OK');
  server.child.kill('SIGTERM');
  await eventually(async () => (await healthOf(server)) === '500 shutting down');
  expect((await postJson(server, 'd', [{ user: 'z' }])).status).toBe(200);
});
