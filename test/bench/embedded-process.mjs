// One of the processes of embedded.mjs. It makes decisions as it is told, and answers with their number.
import { setImmediate as yieldToIo } from 'node:timers/promises';
import { Redis } from 'ioredis';
import { RateLimiterMemory, RateLimiterRedis } from 'rate-limiter-flexible';
import { createLimiter } from 'tokenwell/embedded';

const { store, first, processes, keys, inFlight } = JSON.parse(process.argv[2]);

/** No call is refused: a refusal is cheaper, and would flatter whoever made more of them. */
const BUSY_LIMIT = 4_000_000_000;
const QUIET_LIMIT = 1000;
const BATCH = 10_000;

const rule = (key, unit, requests) => ({ key, rate_limit: { unit, requests_per_unit: requests } });
const limits = {
  domain: 'bench',
  descriptors: [rule('busy', 'minute', BUSY_LIMIT), rule('quiet', 'minute', QUIET_LIMIT)],
};
const onRedis = createLimiter({ domain: 'bench', limits, store, timeoutMs: 20_000 });
const onMemory = createLimiter({ domain: 'bench', limits });
const storeClient = new Redis(store);
const peer = {
  busy: new RateLimiterRedis({ storeClient, points: BUSY_LIMIT, duration: 60 }),
  quiet: new RateLimiterRedis({ storeClient, points: QUIET_LIMIT, duration: 60 }),
  memory: new RateLimiterMemory({ points: BUSY_LIMIT, duration: 60 }),
};

// Every process goes through all the keys, each from its own place.
const users = Array.from({ length: keys }, (_, index) => `user-${index}`);
let turn = Math.floor((first * keys) / processes);
const nextUser = () => users[turn++ % keys];

let refused = 0;

/** Refills happen between batches, and count in the time. */
const inBatches = (batch) => async (untilMs) => {
  let decisions = 0;
  for (; performance.now() < untilMs; await yieldToIo()) {
    await batch();
    decisions += BATCH;
  }
  return decisions;
};

const checking = (limiter, user) =>
  inBatches(() => {
    for (let call = 0; call < BATCH; call++) if (!limiter.check({ busy: user() }).allowed) refused++;
  });

const consuming = (user) =>
  inBatches(async () => {
    for (let call = 0; call < BATCH; call++) await peer.memory.consume(user());
  });

const together = (call) => async (untilMs) => {
  let decisions = 0;
  const caller = async () => {
    for (; performance.now() < untilMs; decisions++) if ((await call()).allowed === false) refused++;
  };
  await Promise.all(Array.from({ length: inFlight }, caller));
  return decisions;
};

const CONTESTANTS = {
  'busy tokenwell': checking(onRedis, () => 'ada'),
  'busy peer': together(() => peer.busy.consume('ada')),
  'quiet tokenwell': together(() => onRedis.take({ quiet: nextUser() })),
  'quiet peer': together(() => peer.quiet.consume(nextUser())),
  'memory tokenwell': checking(onMemory, () => 'ada'),
  'memory peer': consuming(() => 'ada'),
  'memory-many tokenwell': checking(onMemory, nextUser),
  'memory-many peer': consuming(nextUser),
};

process.on('message', async ({ contestant, spanMs }) => {
  refused = 0;
  const startMs = performance.now();
  const decisions = await CONTESTANTS[contestant](startMs + spanMs);
  const perSecond = (1000 * decisions) / (performance.now() - startMs);
  process.send({ perSecond, decisions, refused, unaided: onRedis.stats().sources.fallback });
});
process.on('disconnect', () => process.exit());
await onRedis.take({ busy: 'ada' });
process.send('ready');
