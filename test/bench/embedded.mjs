// tokenwell/embedded beside rate-limiter-flexible, on one Redis and on memory. See --help.
import { once } from 'node:events';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Command, Option } from 'commander';
import { cleanUp, start } from '../support/processes.mjs';
import { startRedis } from '../support/redis.mjs';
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

async function measure(fleet, contestant, spanMs) {
  const answers = await Promise.all(
    fleet.map((member) => {
      member.child.send({ contestant, spanMs });
      return answerOf(member);
    }),
  );
  const sum = (field) => answers.reduce((total, answer) => total + answer[field], 0);
  const faults = { refused: sum('refused'), 'decided without Redis': sum('unaided') };
  const [fault, count] = Object.entries(faults).find(([, total]) => total > 0) ?? [];
  return { perSecond: sum('perSecond'), problem: fault && `${count} of ${sum('decisions')} ${fault}` };
}

async function bench({ workloads, processes, keys, inFlight, rounds, seconds }) {
  const store = (await startRedis()).url;
  const fleet = Array.from({ length: processes }, (_, first) => {
    const settings = JSON.stringify({ store, first, processes, keys, inFlight });
    return start(process.execPath, [join(import.meta.dirname, 'embedded-process.mjs'), settings], {
      stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
    });
  });
  await Promise.all(fleet.map(answerOf));
  const rows = [];
  for (const workload of workloads) {
    const results = { tokenwell: [], peer: [] };
    // Round zero warms up.
    for (let round = 0; round <= rounds; round++) {
      for (const [name, kept] of Object.entries(results)) {
        const result = await measure(fleet, `${workload} ${name}`, seconds * 1000);
        progress(
          `${workload}, round ${round}: ${name} ${figure(result.perSecond)}/s ${result.problem ?? ''}`,
        );
        if (round > 0) kept.push(result);
        if (name === 'tokenwell' && !workload.startsWith('memory')) await sleep(REST_MS);
      }
    }
    const [ours, theirs] = [results.tokenwell, results.peer].map((kept) => median(kept, 'perSecond'));
    rows.push({
      Workload: WORKLOADS[workload](keys),
      Tokenwell: figure(ours),
      'rate-limiter-flexible': figure(theirs),
      Ratio: figure(ours / theirs, 2, '×'),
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
