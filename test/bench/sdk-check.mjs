// A local decision on a warm key, beside rate-limiter-flexible's memory and Redis limiters.
//
//   node test/bench/sdk-check.mjs
import { setImmediate as yieldToIo } from 'node:timers/promises';
import { Redis } from 'ioredis';
import { RateLimiterMemory, RateLimiterRedis } from 'rate-limiter-flexible';
import { createLimiter } from 'tokenwell';
import { cleanUp } from '../support/processes.mjs';
import { startRedis } from '../support/redis.mjs';
import { serve } from '../support/tokenwell.mjs';

const ROUNDS = 5;
const ROUND_MS = 2000;
const POINTS = 1_000_000_000;

const limits = `domain: test\ndescriptors: [{ key: user, rate_limit: { unit: second, requests_per_unit: ${POINTS}, algorithm: token_bucket } }]`;
const limiter = createLimiter({ address: (await serve({ limits })).grpc, domain: 'test' });
const redis = new Redis((await startRedis()).url);
const inMemory = new RateLimiterMemory({ points: POINTS, duration: 3600 });
const onRedis = new RateLimiterRedis({ storeClient: redis, points: POINTS, duration: 3600 });

const consuming = (peer, callers, each) => async () => {
  const caller = async () => {
    for (let call = 0; call < each; call++) await peer.consume('ada');
  };
  await Promise.all(Array.from({ length: callers }, caller));
  return callers * each;
};

/** Each makes a batch of decisions and gives their number. A refusal throws. */
const CONTESTANTS = {
  'Tokenwell `check`'() {
    for (let call = 0; call < 10_000; call++) {
      if (!limiter.check({ user: 'ada' }).allowed) throw new Error('a check was refused');
    }
    return 10_000;
  },
  async 'Tokenwell `take`'() {
    for (let call = 0; call < 10_000; call++) {
      if (!(await limiter.take({ user: 'ada' })).allowed) throw new Error('a take was refused');
    }
    return 10_000;
  },
  'rate-limiter-flexible, memory': consuming(inMemory, 1, 10_000),
  'rate-limiter-flexible, Redis, 128 calls in flight': consuming(onRedis, 128, 10),
  'rate-limiter-flexible, Redis, one call at a time': consuming(onRedis, 1, 100),
};

/** Refills happen between batches, and count in the time. */
async function perSecond(batch) {
  const startMs = performance.now();
  let decisions = 0;
  for (; performance.now() - startMs < ROUND_MS; await yieldToIo()) decisions += await batch();
  return (1000 * decisions) / (performance.now() - startMs);
}

await limiter.take({ user: 'ada' });
const rates = Object.fromEntries(Object.keys(CONTESTANTS).map((name) => [name, []]));
for (let round = 1; round <= ROUNDS; round++) {
  console.error(`round ${round} of ${ROUNDS}`);
  for (const [name, batch] of Object.entries(CONTESTANTS)) rates[name].push(await perSecond(batch));
}

const medians = Object.entries(rates).map(([name, all]) => [name, all.sort((a, b) => a - b)[ROUNDS >> 1]]);
const whole = (number) => Math.round(number).toLocaleString('en-US');
console.log('| Limiter | Decisions a second | Each | `check` is faster by |\n|---|--:|--:|--:|');
for (const [name, rate] of medians) {
  console.log(
    `| ${name} | ${whole(rate)} | ${whole(1e9 / rate)} ns | ${(medians[0][1] / rate).toFixed(1)}× |`,
  );
}
console.log(`\nTokenwell's decisions by source: ${JSON.stringify(limiter.stats().sources)}`);
await limiter.close();
redis.disconnect();
await cleanUp();
