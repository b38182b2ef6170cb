import { setTimeout as sleep } from 'node:timers/promises';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { createLimiter } from '../../src/sdk/index.js';
import { ENVOY, startEnvoy } from '../support/envoy.mjs';
import { times } from '../support/fleet.js';
import { awayFromEdge, eventually } from '../support/processes.mjs';
import { REDIS, startRedis } from '../support/redis.mjs';
import { connect } from '../support/rls-client.js';
import { portOf, serve } from '../support/tokenwell.mjs';
import { finished, startProcesses, startVendor } from '../support/vendor.mjs';

test.skipIf(!ENVOY)('four SDK processes and Envoy use up one budget exactly', async () => {
  await awayFromEdge(86_400_000, 60_000);
  const server = await serve({
    limits:
      'domain: demo\ndescriptors: [{ key: user, rate_limit: { unit: day, requests_per_unit: 1500, charge_rejected: false } }]',
  });
  const envoy = await startEnvoy({
    ports: { 8081: portOf(server.grpc) },
    edit: (text) => text.replace('timeout: 1s', 'timeout: 20s'),
  });
  const job = {
    job: 'take',
    options: { address: server.grpc, domain: 'demo' },
    descriptor: { user: 'ada' },
    count: 600,
  };
  let done = false;
  const bySdk = finished(await startProcesses(times(4, () => job))).finally(() => {
    done = true;
  });
  let byEnvoy = 0;
  // Goes on until a request made after the processes have closed is refused: they may hand tokens back.
  for (let sent = 0, refused = false; sent < 20_000 && !refused; sent++, await sleep(2)) {
    const wasDone = done;
    const { status } = await fetch(envoy.url, { headers: { 'x-user': 'ada' } });
    byEnvoy += Number(status === 200);
    refused = wasDone && status === 429;
  }
  const shares = [byEnvoy, ...(await bySdk)];
  expect(shares.reduce((sum, share) => sum + share)).toBe(1500);
  expect(Math.min(...shares)).toBeGreaterThan(0);
});

// These leave wide margins, for a busy machine. The benchmark holds the same runs to tight figures.
describe.skipIf(!REDIS)('four processes on two replicas with Redis', () => {
  const limits = `
domain: test
descriptors:
  - { key: vendor, rate_limit: { unit: second, requests_per_unit: 100, algorithm: token_bucket, burst: 1 } }
  - { key: pool, max_concurrent: 3 }`;
  let replicas;
  beforeAll(async () => {
    const { url } = await startRedis();
    replicas = await Promise.all(
      times(2, () => serve({ limits, args: ['--store', url, '--store-timeout-ms', 20_000] })),
    );
  });
  const callers = (vendor, name, count) =>
    startProcesses(
      times(4, (index) => ({
        job: 'fetch',
        options: { address: replicas[index % 2].grpc },
        descriptor: { vendor: name },
        count,
        url: vendor.url,
      })),
    );

  test('drain 1,000 queued calls without a 429 from a vendor with a strict rolling window', async () => {
    const vendor = await startVendor({ limit: 400, windowMs: 3000 });
    expect(await finished(await callers(vendor, 'drain', 250))).toEqual([250, 250, 250, 250]);
    expect([vendor.accepted.length, vendor.refusals]).toEqual([1000, 0]);
  });

  /** Resolves, once it is watching, to an object that is given the time at which the replica tells of a pause. */
  async function watchForPause(replica) {
    const client = connect(replica.grpc);
    const heardAtMs = {};
    const unwatch = client.watch(({ kind }) => {
      heardAtMs[kind] ??= performance.now();
    });
    onTestFinished(() => {
      unwatch();
      client.close();
    });
    await eventually(() => heardAtMs.changed);
    return heardAtMs;
  }

  test('all stop when the vendor tells one of them Retry-After: 2, and its call is sent again', async () => {
    let toldAtMs;
    const answer = (response, { accepted }) => {
      if (toldAtMs || accepted.length < 60) return false;
      toldAtMs = performance.now();
      return response.writeHead(429, { 'retry-after': '2' }).end();
    };
    const vendor = await startVendor({ limit: 1000, windowMs: 1000, answer });
    const watches = await Promise.all(replicas.map(watchForPause));
    await finished(await callers(vendor, 'pause', 70));
    expect(vendor.accepted).toHaveLength(280);
    const callersIn = (fromMs, toMs) =>
      vendor.accepted.filter(({ atMs }) => atMs > fromMs && atMs < toMs).map(({ caller }) => caller);
    const endMs = toldAtMs + 2000;
    // Timed from the news, not from a fixed margin that a stall could outlast.
    const heardAtMs = Math.max(...watches.map(({ paused }) => paused));
    expect(heardAtMs).toBeLessThan(endMs);
    // A process may have one call on its way, and one turn that falls due before it reads the news.
    const during = callersIn(heardAtMs, endMs);
    expect(during.filter((caller) => during.filter((other) => other === caller).length > 2)).toEqual([]);
    expect(callersIn(endMs - 500, endMs)).toEqual([]);
    expect(new Set(callersIn(endMs, Number.POSITIVE_INFINITY)).size).toBe(4);
  });

  test('a killed process that held every slot, and had more waiting, gives them up', async () => {
    const [holder] = await startProcesses([
      { job: 'hold', options: { address: replicas[0].grpc }, descriptor: { pool: 'a' }, count: 20 },
    ]);
    await eventually(() => holder.stdout.match(/holding/g)?.length === 3);
    const limiter = createLimiter({ address: replicas[1].grpc, domain: 'test', timeoutMs: 20_000 });
    await expect(limiter.run({ pool: 'a' }, () => 'ran', { maxWaitMs: 500 })).rejects.toMatchObject({
      code: 'WAIT_TOO_LONG',
    });
    await holder.stop('SIGKILL');
    expect(await limiter.run({ pool: 'a' }, () => 'ran', { maxWaitMs: 30_000 })).toBe('ran');
    await limiter.close();
  });
});
