import { expect, test } from 'vitest';
import { systemClock } from '../../src/base/clock.js';
import { TokenwellError } from '../../src/base/errors.js';
import { Engine } from '../../src/engine/engine.js';
import { loadRules } from '../../src/rules/files/load-rules.js';
import { createRlsHandler } from '../../src/server/rls/handler.js';
import { MemoryStore } from '../../src/store/memory/memory-store.js';
import { decodeCall } from '../../src/wire/call-codec.js';
import { encodeVerdict } from '../../src/wire/verdict-encoder.js';
import { open } from '../support/listeners.js';
import { tempFolder } from '../support/processes.mjs';
import { checkSmallLimit } from './checks.mjs';
import { interleave } from './measure.mjs';
import { cycle, workloadsFor, writeLimits } from './workloads.mjs';

const { ruleSet } = await loadRules(writeLimits(tempFolder()));
const { many3 } = workloadsFor(5000);
const ALLOWED = encodeVerdict({ over: false, statuses: [] });

/** `underLoad` answers the calls of the load, but not those that check the counter afterwards. */
async function serverThat(underLoad, kind = 'fast') {
  const clock = { ...systemClock, wallMs: () => 0 };
  const honest = createRlsHandler(new Engine({ rules: ruleSet, store: new MemoryStore({ clock }), clock }));
  const handler = (message, header) => {
    const charge = () => honest(message, header);
    return decodeCall(message).cost > 0 ? charge() : underLoad(charge);
  };
  return { name: 'it', pids: [], address: (await open(kind, { handler })).address };
}

const failing = async () => {
  throw new TokenwellError('UNAVAILABLE', 'down');
};

test.skipIf(process.platform !== 'linux').each([
  [undefined, 'fast', (charge) => charge()],
  [undefined, 'grpc', (charge) => charge()],
  ['counted too few', 'fast', async () => ALLOWED],
  ['counted too many', 'fast', (charge) => charge().then(charge)],
  ['200 denied', 'fast', async () => encodeVerdict({ over: true, statuses: [] })],
  ['200 failed', 'grpc', failing],
])('the benchmark finds the problem "%s" on the %s listener', async (problem, kind, underLoad) => {
  const entrant = { server: await serverThat(underLoad, kind), workload: many3 };
  const [{ rounds }] = await interleave([entrant], { rounds: 1, seconds: 0.1, rate: 2000 });
  expect([rounds[0].sent, rounds[0].problem]).toEqual([200, problem]);
});

test('the benchmark refuses a server that enforces nothing', async () => {
  await expect(checkSmallLimit(await serverThat(async () => ALLOWED))).rejects.toThrow(
    'allowed 25 and denied 0',
  );
});

test('a workload visits every one of its keys before it repeats one', () => {
  const nextBody = cycle(many3.shape);
  const users = Array.from(
    { length: 5000 },
    () => decodeCall(nextBody().subarray(5)).descriptors[0].entries[0].value,
  );
  expect(new Set(users).size).toBe(5000);
});
