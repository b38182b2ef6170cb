// Two processes share a limit of 20 a second. Each tries 120 requests over ten seconds.
//
//   npm start
//   node examples/shared-limit.mjs [ADDRESS] [adaptive|classic] [SECONDS]
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { createLimiter } from 'tokenwell';

const [address = '127.0.0.1:8081', strategy = 'adaptive', seconds = '10'] = process.argv.slice(2);
const REQUESTS = 12 * Number(seconds);
const DURATION_MS = 1000 * Number(seconds);

async function client() {
  const limiter = createLimiter({ address, domain: 'demo', strategy, timeoutMs: 10_000 });
  // Costs nothing, and shows whether the server is there before the clock starts.
  const { source } = await limiter.take({ service: 'search' }, { cost: 0 });
  if (source === 'fallback') throw new Error(`No server answers at ${address}. Run "npm start" first.`);
  process.send('ready');
  await once(process, 'message');

  const startMs = performance.now();
  for (let request = 0; request < REQUESTS; request++) {
    await sleep(Math.max(0, startMs + (request * DURATION_MS) / REQUESTS - performance.now()));
    limiter.check({ service: 'search' });
  }
  await limiter.close();
  process.send(limiter.stats(), () => process.disconnect());
}

async function compare() {
  const children = [1, 2].map(() => fork(import.meta.filename, [address, strategy, seconds]));
  for (const child of children) child.on('exit', (code) => code && process.exit(code));
  const hearFromAll = () => Promise.all(children.map((child) => once(child, 'message')));
  await hearFromAll();
  for (const child of children) child.send('go');
  const results = (await hearFromAll()).map(([stats]) => stats);
  for (const [index, { allowed, denied, calls }] of results.entries()) {
    console.log(
      `process ${index + 1}: ${allowed - 1} admitted, ${denied} refused, ${calls - 1} calls to the server`,
    );
  }
  console.log(`together: ${results[0].allowed + results[1].allowed - 2} admitted of ${2 * REQUESTS}`);
}

await (process.send ? client() : compare());
