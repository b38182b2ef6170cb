// The benchmark of the server. See --help.
import { spawnSync } from 'node:child_process';
import { cpus } from 'node:os';
import { Command, InvalidArgumentError } from 'commander';
import { cleanUp } from '../support/processes.mjs';
import { compare } from './compare.mjs';
import { chooseCores, pin } from './cpu.mjs';
import { footprint } from './footprint.mjs';
import { handedOver } from './handed-over.mjs';
import { refills } from './refills.mjs';
import { progress } from './report.mjs';
import { scale } from './scale.mjs';
import { BUILT_IN, dropInPeers, peer } from './servers.mjs';
import { soak } from './soak.mjs';
import { stalls } from './stalls.mjs';
import { traces } from './traces.mjs';
import { workloadsFor, writeLimits } from './workloads.mjs';

const PARTS = [
  'throughput',
  'latency',
  'scale',
  'stalls',
  'footprint',
  'handed-over',
  'envoy',
  'refills',
  'soak',
  'traces',
  'budgets',
];
const SERVERS = BUILT_IN.map(({ name }) => name);
/** A Cluster is three more processes, so it runs only when it is named. */
const USUAL_SERVERS = BUILT_IN.filter(({ onCluster }) => !onCluster).map(({ name }) => name);
const WORKLOADS = Object.keys(workloadsFor(1));

const NOTES = `
It needs Linux, two cores, taskset, h2load and Redis. A server and its Redis, or Cluster, share one core, and the
load has the other. CPU a call includes Redis. If the load's core nears 100%, the load was the limit.

A peer's command runs in a shell, with these replaced:
  {port}                         where it must serve RLS, on 127.0.0.1
  {spare_port}                   another free port each time
  {redis_url}, {redis_address}   a Redis started for it, as redis://host:port or host:port
  {limits}                       a folder of limit files; see --write-limits to put them in another format`;

function amount(text) {
  if (Number(text) > 0 && Number.isFinite(Number(text))) return Number(text);
  throw new InvalidArgumentError('It must be a number above zero.');
}

function count(text) {
  if (Number.isInteger(amount(text))) return Number(text);
  throw new InvalidArgumentError('It must be a whole number.');
}

const someOf = (choices) => (text) => {
  if (text.split(',').every((name) => choices.includes(name))) return text.split(',');
  throw new InvalidArgumentError(`The choices are ${choices.join(', ')}.`);
};

async function bench(flags) {
  if (flags.writeLimits) return void writeLimits(flags.writeLimits);
  if (flags.parts.includes('traces')) await traces({ traces: flags.traces });
  if (flags.parts.includes('budgets'))
    await (await import('./budgets.mjs')).budgets({ sizesFile: flags.sizes });
  // Those parts need neither the tools nor cores of their own.
  if (flags.parts.every((part) => part === 'traces' || part === 'budgets')) return;
  for (const tool of ['taskset', 'h2load'])
    if (spawnSync(tool, ['--version']).error) throw new Error(`the benchmark needs ${tool} on PATH`);
  const specs = [
    ...BUILT_IN.filter(({ name }) => flags.servers.includes(name)),
    ...flags.peer.map(peer),
    ...flags.dropInPeer
      .flatMap(dropInPeers)
      .filter(({ overTls }) => !overTls || flags.servers.includes('drop-in-mtls'))
      .filter(({ onCluster }) => !onCluster || flags.servers.some((name) => name.endsWith('cluster'))),
  ];
  const workloads = flags.workloads.map((name) => workloadsFor(flags.keys)[name]);
  const options = { ...flags, workloads, cores: chooseCores() };
  pin(process.pid, options.cores.load);
  console.log(`${cpus()[0].model}, Node ${process.versions.node}; rounds: ${flags.rounds}`);
  const steps = [
    [['throughput', 'latency'], compare],
    [['scale'], scale],
    [['stalls'], stalls],
    [['footprint'], footprint],
    [['handed-over'], handedOver],
    // Loaded late, because it fetches Envoy.
    [['envoy'], async (...given) => (await import('./behind-envoy.mjs')).behindEnvoy(...given)],
    [['refills'], refills],
    [['soak'], soak],
  ];
  for (const [names, step] of steps) {
    const chosen = names.filter((name) => flags.parts.includes(name));
    if (chosen.length === 0) continue;
    const startSeconds = process.uptime();
    await step(specs, options);
    progress(`${chosen.join(' and ')} took ${Math.round(process.uptime() - startSeconds)} s`);
  }
}

for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => cleanUp().then(() => process.exit(1)));

await new Command('npm run bench --')
  .option('--parts <list>', PARTS.join(', '), someOf(PARTS), PARTS.slice(0, 3))
  .option('--servers <list>', SERVERS.join(', '), someOf(SERVERS), USUAL_SERVERS)
  .option(
    '--peer <name=target>',
    'another RLS server, by host:port or command; repeatable',
    (one, all) => [...all, one],
    [],
  )
  .option(
    '--drop-in-peer <name=command>',
    "a server that reads envoyproxy/ratelimit's variables; repeatable",
    (one, all) => [...all, one],
    [],
  )
  .option('--workloads <list>', 'hot or many keys, one or three descriptors', someOf(WORKLOADS), WORKLOADS)
  .option('--rounds <n>', 'throughput is their median, and latency pools them', count, 3)
  .option('--seconds <s>', 'a round of throughput or scale', amount, 2)
  .option('--warm-up-seconds <s>', 'before the first round', amount, 4)
  .option('--rate <n>', 'calls a second for latency', amount, 3000)
  .option('--latency-seconds <s>', 'a round of latency', amount, 3)
  .option('--keys <n>', 'how many keys are "many"; scale also takes ten times this', count, 100_000)
  .option('--rules <n>', 'how many rules; stalls take ten times this, and scale both', count, 2000)
  .option('--envoy-rate <n>', 'requests a second through Envoy', amount, 2000)
  .option('--envoy-seconds <s>', 'for each server', count, 60)
  .option('--soak-seconds <s>', 'for all servers at once', amount, 600)
  .option('--traces <folder>', 'the request traces; test/bench/traces.mjs --help has more')
  .option('--sizes <file>', 'for budgets: a CSV with the tokens of each call in a column "cost"')
  .option('--write-limits <folder>', 'write the limits that a peer must hold, and stop')
  .addHelpText('after', NOTES)
  .action(bench)
  .parseAsync()
  .catch((error) => {
    console.error(`bench: ${error.message}`);
    process.exitCode = 1;
  })
  .finally(cleanUp);
