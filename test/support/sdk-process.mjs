// A Node service in a process of its own. Its job comes as JSON; it starts at a line on standard input.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { createLimiter, limitFetch } from 'tokenwell';

const { job, options, descriptor, count, url } = JSON.parse(process.argv[2]);
const limiter = createLimiter({ domain: 'test', timeoutMs: 20_000, ...options });

const JOBS = {
  async take() {
    for (let sent = 0; sent < count; sent++, await sleep(2)) await limiter.take(descriptor);
  },
  async fetch() {
    const limited = limitFetch(limiter, descriptor);
    await Promise.all(
      Array.from({ length: count }, async () => (await limited(`${url}/${process.pid}`)).arrayBuffer()),
    );
  },
  async hold() {
    const forever = () => new Promise(() => console.log('holding'));
    await Promise.all(Array.from({ length: count }, () => limiter.run(descriptor, forever)));
  },
};

// Connections are made, and code is loaded, before the clock starts.
await limiter.acquire({ warm: 'up' });
if (url) await (await fetch(`${url}/warm-up`)).arrayBuffer();
const before = limiter.stats().allowed;
console.log('ready');
await once(process.stdin, 'data');
await JOBS[job]();
await limiter.close();
console.log(`allowed ${limiter.stats().allowed - before}`);
process.stdin.destroy();
