// One process of the benchmark of model budgets: the openai client, on Tokenwell or on Bottleneck.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import Bottleneck from 'bottleneck';
import OpenAI from 'openai';
import { createLimiter, limitFetch } from 'tokenwell';

const { peer, address, redisPort, name, rule, url, callsFile, urgent, gapMs, retries } = JSON.parse(
  process.argv[2],
);
/** Bottleneck's reservoir grows in steps. Its default heartbeat would make them five seconds long. */
const STEP_MS = 50;

const requestOf = (init) => JSON.parse(init.body);
const waitsMs = [];

function send(input, init) {
  waitsMs.push(performance.now() - Number(requestOf(init).metadata.calledAtMs));
  return fetch(input, init);
}

async function onTokenwell() {
  const limiter = createLimiter({ address, domain: 'test', timeoutMs: 5000 });
  const keys = [{ calls: name }, { tokens: name }];
  await limiter.peek(keys);
  const limited = limitFetch(limiter, keys, {
    cost: (_, init) => [1, requestOf(init).max_completion_tokens],
    actualCost: async (response) => [1, (await response.json()).usage.total_tokens],
    priority: urgent ? 5 : 0,
    maxRetries: retries,
    fetch: send,
  });
  return { options: { fetch: limited, maxRetries: 0 }, drain: () => limiter.drain() };
}

async function onBottleneck() {
  const refill = {
    reservoirIncreaseAmount: Math.floor((rule.tokensPerSecond * STEP_MS) / 1000),
    reservoirIncreaseInterval: STEP_MS,
    reservoirIncreaseMaximum: rule.burst,
  };
  const limiter = new Bottleneck({
    id: name,
    datastore: 'ioredis',
    clientOptions: { host: '127.0.0.1', port: redisPort },
    heartbeatInterval: STEP_MS,
    minTime: 1000 / rule.callsPerSecond,
    reservoir: rule.burst,
    ...(rule.tokensPerSecond && refill),
  });
  await limiter.ready();
  const limited = (input, init) =>
    limiter.schedule(
      { weight: requestOf(init).max_completion_tokens, priority: urgent ? 0 : 5 },
      send,
      input,
      init,
    );
  // It reads no response, so the client's own retries follow the vendor's signals.
  return { options: { fetch: limited, maxRetries: retries }, drain: () => {} };
}

const { options, drain } = await (peer === 'Tokenwell' ? onTokenwell() : onBottleneck());
const openai = new OpenAI({ apiKey: 'none', baseURL: url, ...options });
await (await fetch(`${url}/warm-up`)).arrayBuffer();
console.log('ready');
await once(process.stdin, 'data');

const calls = [];
for (const { size, estimate, latencyMs } of JSON.parse(readFileSync(callsFile, 'utf8'))) {
  const metadata = {
    size: String(size),
    latencyMs: String(latencyMs),
    calledAtMs: String(performance.now()),
  };
  const call = openai.chat.completions.create({
    model: name,
    messages: [],
    max_completion_tokens: estimate,
    metadata,
  });
  calls.push(
    call.then(
      () => console.log(urgent ? `done ${waitsMs.shift()}` : 'done'),
      () => console.log('failed'),
    ),
  );
  if (gapMs) await sleep(gapMs);
}
console.log('queued');
await Promise.all(calls);
await drain();
process.stdout.write('', () => process.exit(0));
