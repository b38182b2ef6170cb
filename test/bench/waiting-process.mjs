// One process of the waiting benchmark, on Bottleneck or on Tokenwell. See support/vendor.mjs.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import Bottleneck from 'bottleneck';
import { createLimiter } from 'tokenwell';

const { peer, address, redisPort, name, perSecond, count, url } = JSON.parse(process.argv[2]);
const QUEUEING_MS = 60_000;

async function openQueue() {
  if (peer === 'Tokenwell') {
    const limiter = createLimiter({ address, domain: 'test', maxWaiters: count + 1 });
    await limiter.acquire({ warm: 'up' });
    const bucket = limiter.bucket(name, { maxTokens: 1, refillPeriodMs: 1000 / perSecond });
    return { schedule: (call) => bucket.run(call), queued: () => limiter.stats().waiters };
  }
  const clientOptions = { host: '127.0.0.1', port: redisPort };
  const limiter = new Bottleneck({
    id: name,
    datastore: 'ioredis',
    clientOptions,
    minTime: 1000 / perSecond,
  });
  await limiter.ready();
  return { schedule: (call) => limiter.schedule(call), queued: () => count - limiter.counts().RECEIVED };
}

const { schedule, queued } = await openQueue();
if (url) await (await fetch(`${url}/warm-up`)).arrayBuffer();
console.log('ready');
await once(process.stdin, 'data');

if (url) {
  await Promise.all(
    Array.from({ length: count }, () => schedule(async () => (await fetch(url)).arrayBuffer())),
  );
  console.log(`allowed ${count}`);
} else {
  const heapBytes = () => {
    globalThis.gc();
    return process.memoryUsage().heapUsed;
  };
  const before = heapBytes();
  const call = async () => {};
  for (let waiter = 0; waiter < count; waiter++) schedule(call);
  const startMs = performance.now();
  do await sleep(100);
  while (queued() < count - 100 && performance.now() - startMs < QUEUEING_MS);
  console.log(`heap ${heapBytes() - before} queued ${queued()}`);
}
process.exit(0);
