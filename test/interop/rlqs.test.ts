import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { Client, credentials, status } from '@grpc/grpc-js';
import { describe, expect, test } from 'vitest';
import { RLQS_STREAM } from '../../src/wire/protos.js';
import { ENVOY, startEnvoy } from '../support/envoy.mjs';
import { eventually, run, tempFile } from '../support/processes.mjs';
import { offer, request } from '../support/quota-traffic.mjs';
import { REDIS, startRedis } from '../support/redis.mjs';
import { portOf, serve, tokenwell } from '../support/tokenwell.mjs';
import { findTool } from '../support/tools.mjs';

const GRPCURL = findTool('grpcurl');
const limitsOf = (requests) =>
  `domain: demo\ndescriptors: [{ key: service, rate_limit: { unit: second, requests_per_unit: ${requests} } }]`;
const proxyFor = (server) => startEnvoy({ file: 'rlqs.yaml', ports: { 8081: portOf(server.grpc) } });

describe.skipIf(!ENVOY || !REDIS)('envoy/rlqs.yaml', () => {
  test('two Envoys on two replicas share one limit, follow a reload, and stay limited without a server', async () => {
    const { url } = await startRedis();
    const servers = await Promise.all(
      [0, 1].map(() => serve({ limits: limitsOf(40), args: ['--store', url, '--store-timeout-ms', 20_000] })),
    );
    const envoys = await Promise.all(servers.map(proxyFor));
    const headers = { 'x-service': 'caf\xff' };
    const passRates = () =>
      Promise.all(
        envoys.map(async (envoy) => {
          const results = await offer(envoy.url, headers, { perSecond: 100, seconds: 2 });
          const spanMs =
            Math.max(...results.map(({ sentAtMs, tookMs }) => sentAtMs + tookMs)) - results[0].sentAtMs;
          return (1000 * results.filter((result) => result.status === 200).length) / spanMs;
        }),
      );
    const bothAt = (least, most) =>
      eventually(async () => (await passRates()).every((rate) => rate >= least && rate <= most));
    await bothAt(15, 25);
    for (const { config } of servers) writeFileSync(config, limitsOf(0));
    await bothAt(0, 0);
    expect(await Promise.all(servers.map((server) => server.stop()))).toEqual([0, 0]);
    expect((await request(envoys[0].url, headers)).status).toBe(429);
  });
});

test.skipIf(!ENVOY)(
  'where a config lets an id that is not UTF-8 through, other buckets are still limited',
  async () => {
    const server = await serve({ limits: limitsOf(0) });
    const edit = (text) => text.replace(/safe_regex: .*/, 'prefix: c');
    const envoy = await startEnvoy({ file: 'rlqs.yaml', ports: { 8081: portOf(server.grpc) }, edit });
    await request(envoy.url, { 'x-service': 'caf\xff' });
    for (const service of ['cart', `c${'x'.repeat(60_000)}`]) {
      await eventually(async () => (await request(envoy.url, { 'x-service': service })).status === 429);
    }
    expect(await (await fetch(`http://${server.debug}/metrics`)).text()).toMatch(
      /rlqs_unanswerable_total [1-9]/,
    );
  },
);

test.skipIf(!GRPCURL)(
  'grpcurl is assigned a bucket with a life, while a malformed report ends only its own stream',
  async () => {
    const server = await serve({ limits: limitsOf(10) });
    const client = new Client(server.grpc, credentials.createInsecure());
    for (const [bytes, cause] of [
      [[0x12, 0x7f], 'cannot be read'],
      [[], 'name its domain'],
    ]) {
      const stream = client.makeBidiStreamRequest(
        RLQS_STREAM.path,
        RLQS_STREAM.requestSerialize,
        RLQS_STREAM.responseDeserialize,
      );
      stream.write(Buffer.from(bytes));
      expect((await once(stream.resume(), 'error'))[0]).toMatchObject({
        code: status.INVALID_ARGUMENT,
        details: expect.stringContaining(cause),
      });
    }
    client.close();
    const report = {
      domain: 'demo',
      bucket_quota_usages: [{ bucket_id: { bucket: { service: 'a' } }, num_requests_allowed: 1 }],
    };
    const { stdout } = await run(GRPCURL, [
      '-plaintext',
      '-d',
      JSON.stringify(report),
      server.grpc,
      RLQS_STREAM.path.slice(1),
    ]);
    const tokenBucket = { maxTokens: 5, tokensPerFill: 36_000, fillInterval: '3600s' };
    expect(JSON.parse(stdout).bucketAction).toEqual([
      {
        bucketId: { bucket: { service: 'a' } },
        quotaAssignmentAction: { assignmentTimeToLive: '60s', rateLimitStrategy: { tokenBucket } },
      },
    ]);
    await eventually(async () =>
      (await (await fetch(`http://${server.debug}/metrics`)).text()).includes('tokenwell_rlqs_streams 0'),
    );
  },
);

test('explain shows the descriptor that a bucket id becomes', async () => {
  const config = tempFile(
    'limits.yaml',
    'domain: d\ndescriptors: [{ key: z, descriptors: [{ key: a, rate_limit: { unit: day, requests_per_unit: 3 } }] }]',
  );
  const { stdout } = await tokenwell('explain', '--config', config, '--domain', 'd', '--rlqs', 'a=x\\,y,z=2');
  expect(stdout).toMatch(/as the descriptor: z=2,a=x\\,y\n.*3 per day/s);
});
