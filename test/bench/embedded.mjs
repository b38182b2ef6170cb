// tokenwell/embedded beside rate-limiter-flexible, on one Redis and on memory. See --help.
import { once } from 'node:events';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Command, Option } from 'commander';
import { cleanUp, start } from '../support/processes.mjs';
import { startRedis } from '../support/redis.mjs';
import { cpuSeconds } from './cpu.mjs';
import { checked, figure, median, printTable, progress } from './report.mjs';

const WORKLOADS = {
  busy: () => 'Redis: `check` on one busy key',
  quiet: (keys) => `Redis: \`take\` on ${figure(keys)} quiet keys`,
  memory: () => 'Memory: `check` on one key',
  'memory-many': (keys) => `Memory: \`check\` on ${figure(keys)} keys`,
};
/** Longer than a lease lives, so that nobody pays for the returns of the one before. */
const REST_MS = 1500;

async function answerOf({ child, exited }) {
  const [answer] = await Promise.race([once(child, 'message'), exited.then(() => [])]);
  if (!answer) throw new Error('a process ended early');
  return answer;
}

async function startFleet(settings) {
  const program = join(import.meta.dirname, 'embedded-process.mjs');
  const stdio = ['ignore', 'inherit', 'inherit', 'ipc'];
  const fleet = Array.from({ length: settings.processes }, (_, first) =>
    start(process.execPath, [program, JSON.stringify({ ...settings, first })], { stdio }),
  );
  await Promise.all(fleet.map(answerOf));
  return fleet;
}

async function measure({ fleet, redis }, contestant, spanMs) {
  const pids = [redis, ...fleet].map(({ child }) => child.pid);
  const beforeSeconds = cpuSeconds(pids);
  const answers = await Promise.all(
    fleet.map((member) => {
      member.child.send({ contestant, spanMs });
      return answerOf(member);
    }),
  );
  const sum = (field) => answers.reduce((total, answer) => total + answer[field], 0);
  const faults = { refused: sum('refused'), 'decided without Redis': sum('unaided') };
  const [fault, count] = Object.entries(faults).find(([, total]) => total > 0) ?? [];
  const cpuUs = ((cpuSeconds(pids) - beforeSeconds) * 1e6) / sum('decisions');
  return { perSecond: sum('perSecond'), cpuUs, problem: fault && `${count} of ${sum('decisions')} ${fault}` };
}

async function bench({ workloads, processes, keys, inFlight, rounds, seconds }) {
  const redis = await startRedis();
  const rows = [];
  for (const workload of workloads) {
    // New for each, so that no workload inherits another's heap or compiled code.
    const fleet = await startFleet({ store: redis.url, processes, keys, inFlight });
    const results = { tokenwell: [], peer: [] };
    // Round zero warms up.
    for (let round = 0; round <= rounds; round++) {
      for (const [name, kept] of Object.entries(results)) {
        const result = await measure({ fleet, redis }, `${workload} ${name}`, seconds * 1000);
        progress(
          `${workload}, round ${round}: ${name} ${figure(result.perSecond)}/s ${result.problem ?? ''}`,
        );
        if (round > 0) kept.push(result);
        if (name === 'tokenwell' && !workload.startsWith('memory')) await sleep(REST_MS);
      }
    }
    await Promise.all(fleet.map((member) => member.stop()));
    const cpu = (kept) => figure(median(kept, 'cpuUs'), 2);
    const [ours, theirs] = [results.tokenwell, results.peer].map((kept) => median(kept, 'perSecond'));
    rows.push({
      Workload: WORKLOADS[workload](keys),
      Tokenwell: figure(ours),
      'rate-limiter-flexible': figure(theirs),
      Ratio: figure(ours / theirs, 2, '×'),
      'CPU each, with Redis (µs)': `${cpu(results.tokenwell)} and ${cpu(results.peer)}`,
      Answers: checked(results.tokenwell),
    });
  }
  printTable(`Decisions a second, in ${processes} processes together`, rows);
}

const names = Object.keys(WORKLOADS);
await new Command('node test/bench/embedded.mjs')
  .addOption(new Option('--workloads <names...>').choices(names).default(names))
  .option('--processes <n>', 'that decide at once', Number, 4)
  .option('--keys <n>', 'how many keys are "many"', Number, 100_000)
  .option('--in-flight <n>', 'calls to Redis that each process has waiting', Number, 64)
  .option('--rounds <n>', 'a figure is their median', Number, 3)
  .option('--seconds <s>', 'a round', Number, 2)
  .action(bench)
  .parseAsync()
  .finally(cleanUp);
