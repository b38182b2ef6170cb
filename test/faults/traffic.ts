import { setTimeout as sleep } from 'node:timers/promises';
import { callOf, connect, descriptor } from '../support/rls-client.js';
import { serve } from '../support/tokenwell.mjs';

export const PLENTY = 1_000_000;

/** Windows of a hundred years, so that nothing is renewed while a test runs. */
const rule = (key, requests, algorithm = 'fixed_window') =>
  `  - { key: ${key}, rate_limit: { unit: year, unit_multiplier: 100, requests_per_unit: ${requests}, algorithm: ${algorithm} } }\n`;
const LIMITS = `domain: api\ndescriptors:\n${[
  ...['fixed_window', 'sliding_window', 'token_bucket'].map((algorithm) => rule(algorithm, 1000, algorithm)),
  rule('plenty', PLENTY),
  rule('few', 2),
].join('')}`;

const clients = [];

export function clientOf(server) {
  clients.push(connect(server.grpc));
  const client = clients.at(-1);
  return (fields, cost) => client.decide(callOf('api', descriptor(fields, { cost })));
}

export function closeClients() {
  for (const client of clients.splice(0)) client.close();
}

export async function replica(args, env) {
  const server = await serve({ limits: LIMITS, args, env });
  const call = clientOf(server);
  // A look costs nothing, so it can be repeated: a client may reconnect once more after a failover.
  const used = async (value) =>
    PLENTY - (await server.until(() => call({ plenty: value }, 0))).statuses[0].remaining;
  return Object.assign(server, { call, used });
}

/** Makes `total` calls from 64 callers at once, and counts those that are admitted. */
export async function admittedOf(total, calls, fields) {
  let [made, admitted] = [0, 0];
  const caller = async (_, index) => {
    while (made++ < total) if (!(await calls[index % calls.length](fields)).over) admitted++;
  };
  await Promise.all(Array.from({ length: 64 }, caller));
  return admitted;
}

/** One caller for each value, which calls until stopped and keeps its own tally. */
export function keepCalling(server, values) {
  let running = true;
  const tallies = values.map((value) => ({ value, passed: 0, failed: 0 }));
  const callers = tallies.map(async (tally) => {
    for (; running; await sleep(10)) {
      await server.call({ plenty: tally.value }).then(
        () => tally.passed++,
        () => tally.failed++,
      );
    }
  });
  return {
    /** Resolves once every caller has had five more answers. */
    async flowing() {
      const before = tallies.map(({ passed }) => passed);
      await server.until(() => tallies.every(({ passed }, index) => passed >= before[index] + 5));
    },
    async stop() {
      running = false;
      await Promise.all(callers);
      return Promise.all(tallies.map(async (tally) => ({ ...tally, used: await server.used(tally.value) })));
    },
  };
}

export async function metricOf(server, pattern) {
  const text = await (await fetch(`http://${server.debug}/metrics`)).text();
  return Number(new RegExp(`^tokenwell_.*${pattern}.* (\\S+)$`, 'm').exec(text)?.[1]);
}
