// A fleet that waits its turn for a mock vendor, beside Bottleneck on the same Redis.
//
//   node test/bench/waiting.mjs
import { join } from 'node:path';
import { createLimiter } from 'tokenwell';
import { cleanUp, eventually } from '../support/processes.mjs';
import { command, startRedis } from '../support/redis.mjs';
import { serve } from '../support/tokenwell.mjs';
import { finished, startProcesses, startVendor } from '../support/vendor.mjs';

const VENDOR = { limit: 50, windowMs: 1000 };
const PER_SECOND = 47;
const CALLS = 1000;
const SCRIPT = join(import.meta.dirname, 'waiting-process.mjs');
const limits = `
domain: test
descriptors:
  - { key: vendor, rate_limit: { unit: second, requests_per_unit: ${PER_SECOND}, algorithm: token_bucket, burst: 1 } }
  - { key: pool, max_concurrent: 3 }`;

const redis = await startRedis();
const replicas = await Promise.all([0, 1].map(() => serve({ limits, args: ['--store', redis.url] })));
const four = (job) => [0, 1, 2, 3].map((index) => job(replicas[index % 2].grpc));

async function drain(peer) {
  const vendor = await startVendor(VENDOR);
  const job = (address) => ({
    peer,
    address,
    redisPort: redis.port,
    name: 'drain',
    perSecond: PER_SECOND,
    count: CALLS / 4,
    url: vendor.url,
  });
  const processes = await startProcesses(four(job), SCRIPT);
  await command(redis, 'CONFIG', 'RESETSTAT');
  await finished(processes);
  const counts = Array.from(
    (await command(redis, 'INFO', 'commandstats')).matchAll(/cmdstat_([^:]+):calls=(\d+)/g),
  );
  const perCall = (names) =>
    (
      counts.reduce((sum, [, name, calls]) => sum + (names.test(name) ? Number(calls) : 0), 0) / CALLS
    ).toFixed(2);
  vendor.close();
  return [
    vendor.refusals,
    `${((100 * vendor.perSecond()) / PER_SECOND).toFixed(1)}%`,
    perCall(/^eval/),
    perCall(/./),
  ];
}

/** One a second: any slower, and the timers that Bottleneck sets for the last calls overflow and fire. */
async function heapWith(peer, count) {
  const job = {
    peer,
    address: replicas[0].grpc,
    redisPort: redis.port,
    name: `heap-${count}`,
    perSecond: 1,
    count,
  };
  process.env.NODE_OPTIONS = '--expose-gc';
  const [started] = await startProcesses([job], SCRIPT);
  await started.exited;
  const [, bytes, queued] = /heap (\d+) queued (\d+)/.exec(started.stdout);
  return `${(bytes / 1e6).toFixed(1)} MB${queued < count - 100 ? ` (${queued} had reached Redis after a minute)` : ''}`;
}

async function stopAfterRetryAfter() {
  let toldAtMs;
  const answer = (response, { accepted }) => {
    if (toldAtMs || accepted.length < 100) return false;
    toldAtMs = performance.now();
    return response.writeHead(429, { 'retry-after': '2' }).end();
  };
  const vendor = await startVendor({ ...VENDOR, answer });
  await finished(
    await startProcesses(
      four((address) => ({
        job: 'fetch',
        options: { address },
        descriptor: { vendor: 'p' },
        count: 50,
        url: vendor.url,
      })),
    ),
  );
  const sinceMs = vendor.accepted.map(({ atMs }) => atMs - toldAtMs);
  const during = sinceMs.filter((timeMs) => timeMs > 0 && timeMs < 2000);
  const resumedMs = sinceMs.find((timeMs) => timeMs >= 2000);
  vendor.close();
  return `${during.length} more calls, within ${Math.max(0, ...during).toFixed(0)} ms; resumed after ${resumedMs.toFixed(0)} ms; ${vendor.refusals} other 429s`;
}

async function timed(wait) {
  const limiter = createLimiter({ address: replicas[1].grpc, domain: 'test' });
  await limiter.acquire({ warm: 'up' });
  const startMs = performance.now();
  await wait(limiter);
  const waitedMs = performance.now() - startMs;
  await limiter.close();
  return `${waitedMs.toFixed(0)} ms`;
}

async function behindBacklog() {
  const vendor = await startVendor(VENDOR);
  const [busy] = await startProcesses([
    {
      job: 'fetch',
      options: { address: replicas[0].grpc },
      descriptor: { vendor: 'b' },
      count: 10_000,
      url: vendor.url,
    },
  ]);
  await eventually(() => vendor.accepted.length > 100);
  const waited = await timed((limiter) => limiter.acquire({ vendor: 'b' }));
  await busy.stop('SIGKILL');
  return waited;
}

async function afterKill() {
  const [holder] = await startProcesses([
    { job: 'hold', options: { address: replicas[0].grpc }, descriptor: { pool: 'a' }, count: 20 },
  ]);
  await eventually(() => holder.stdout.match(/holding/g)?.length === 3);
  return timed((limiter) => holder.stop('SIGKILL').then(() => limiter.run({ pool: 'a' }, () => {})));
}

console.log(
  '| Limiter | 429s | Of the configured rate | Scripts a call | Commands a call | Heap, 10,000 waiting | Heap, 100,000 |',
);
console.log('|---|--:|--:|--:|--:|--:|--:|');
for (const peer of ['Tokenwell', 'Bottleneck']) {
  console.log(
    `| ${[peer, ...(await drain(peer)), await heapWith(peer, 10_000), await heapWith(peer, 100_000)].join(' | ')} |`,
  );
}
console.log('\n| Trial | Result |\n|---|---|');
console.log(`| One process is told \`Retry-After: 2\` | ${await stopAfterRetryAfter()} |`);
console.log(`| One call, while another process has 10,000 queued | ${await behindBacklog()} |`);
console.log(`| A slot, after its holder is killed | ${await afterKill()} |`);
await cleanUp();
