// What a key costs in memory, how long the store ever holds up the process, and how faults are met.
// Run: node scripts/build.mjs && node --expose-gc test/bench/memory.mjs
import { join } from 'node:path';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { systemClock as clock } from '../../dist/base/clock.js';
import { createLimit } from '../../dist/counting/create-limit.js';
import { descriptorId } from '../../dist/engine/counter-id.js';
import { UNIT_MS } from '../../dist/model/limit.js';
import { Connection } from '../../dist/sdk/connection.js';
import { RemoteService } from '../../dist/sdk/remote-service.js';
import { MemoryStore } from '../../dist/store/memory/memory-store.js';
import { keepStateFile } from '../../dist/store/memory/state-file.js';
import { cleanUp, eventually, tempFolder } from '../support/processes.mjs';
import { REDIS, startRedis } from '../support/redis.mjs';
import { serve } from '../support/tokenwell.mjs';

if (!globalThis.gc) throw new Error('run this with node --expose-gc');

const CALLS_A_TURN = 50;
const limits = [createLimit({ requests: 100, windowMs: UNIT_MS.year })];
const rounded = (number) => Number(number.toFixed(1));

async function heldBytes() {
  // Buffers are freed a moment after the collection that finds them.
  gc();
  await sleep(100);
  gc();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

/** Charges the keys that `nextUser` names, and gives the longest turn of the event loop meanwhile. */
async function longestPauseMs(store, nextUser, goesOn) {
  let longestMs = 0;
  while (goesOn()) {
    const startMs = performance.now();
    for (let count = 0; count < CALLS_A_TURN; count++) {
      const id = descriptorId('api', [{ key: 'user', value: `user-${nextUser()}` }]);
      store.charge([{ key: { id, limits }, cost: 1, role: 'enforced' }]);
    }
    await nextTurn();
    longestMs = Math.max(longestMs, performance.now() - startMs);
  }
  return rounded(longestMs);
}

function forMs(durationMs) {
  const endMs = performance.now() + durationMs;
  return () => performance.now() < endMs;
}

async function measureKeys(keys) {
  const before = await heldBytes();
  const store = new MemoryStore({ clock, maxKeys: keys });
  let made = 0;
  const anyUser = () => Math.floor(Math.random() * keys);
  const row = { keys };
  row['pause filling, ms'] = await longestPauseMs(
    store,
    () => made++,
    () => made < keys,
  );
  row['bytes a key'] = rounded(((await heldBytes()) - before) / store.status().keys);
  row['pause steady, ms'] = await longestPauseMs(store, anyUser, forMs(2000));

  const path = join(tempFolder(), 'state');
  const save = await keepStateFile({
    path,
    table: store.table,
    clock,
    intervalMs: 600_000,
    onProblem: console.error,
  });
  const startMs = performance.now();
  let saving = true;
  const saved = save().finally(() => {
    saving = false;
  });
  row['pause saving, ms'] = await longestPauseMs(store, anyUser, () => saving);
  await saved;
  row['one save, ms'] = Math.round(performance.now() - startMs);
  row['pause evicting, ms'] = await longestPauseMs(store, () => made++, forMs(2000));
  await store.close();
  return row;
}

async function measureFaults() {
  let redis = await startRedis();
  const server = await serve({
    limits:
      'domain: api\ndescriptors: [{ key: user, rate_limit: { unit: day, requests_per_unit: 1000000 } }]',
    args: ['--store', redis.url],
  });
  const connection = new Connection({ addresses: [server.grpc], timeoutMs: 5000 });
  const service = new RemoteService(connection, clock);
  const request = { domain: 'api', cost: 1, descriptors: [{ entries: [{ key: 'user', value: 'ada' }] }] };
  const timed = async () => {
    const startMs = performance.now();
    const passed = await service.decide(request).then(Boolean, () => false);
    return { passed, tookMs: performance.now() - startMs };
  };
  const restart = async () => {
    redis = await startRedis({ port: redis.port });
  };
  const faults = {
    stopped: [() => redis.stop('SIGKILL'), restart],
    frozen: [() => redis.child.kill('SIGSTOP'), () => redis.child.kill('SIGCONT')],
  };
  for (let count = 0; count < 2000; count++) await timed();

  const rows = [];
  for (const [fault, [begin, end]] of Object.entries(faults)) {
    await begin();
    const first = await timed();
    const times = [];
    // Long enough for a silent connection to be replaced.
    for (const goesOn = forMs(4000); goesOn(); await sleep(2)) {
      const { passed, tookMs } = await timed();
      if (passed) throw new Error(`a call passed while Redis was ${fault}`);
      times.push(tookMs);
    }
    // Before Redis is back, so that its own start-up counts against the figure.
    const returnedAtMs = performance.now();
    await end();
    await eventually(async () => (await timed()).passed);
    const recoveryMs = Math.round(performance.now() - returnedAtMs);
    times.sort((a, b) => a - b);
    const at = (part) => rounded(times[Math.floor(part * (times.length - 1))]);
    rows.push({
      Redis: fault,
      'first reply, ms': rounded(first.tookMs),
      'breaker open p50, ms': at(0.5),
      'p99, ms': at(0.99),
      'max, ms': at(1),
      'recovery, ms': recoveryMs,
    });
  }
  connection.close();
  return rows;
}

try {
  console.table([await measureKeys(100_000), await measureKeys(1_000_000)]);
  console.log(`A pause is the longest turn of the event loop, with ${CALLS_A_TURN} charges in each turn.`);
  if (REDIS) console.table(await measureFaults());
} finally {
  await cleanUp();
}
