import { writeFile } from 'node:fs/promises';
import { Argument, Command, Option } from 'commander';
import { invalidArgument, messageOf } from '../base/errors.js';
import { wholeNumber } from '../config/flags.js';
import { ALGORITHMS, type Algorithm, MAX_UINT32 } from '../model/limit.js';
import { evenly, poisson } from '../sim/arrivals.js';
import { SCENARIOS, type Scenario, steady } from '../sim/scenarios.js';

const MAX_CLIENTS = 1000;
const MAX_REQUESTS = 5_000_000;
const MAX_DURATION_SECONDS = 86_400;

const EXAMPLES = `
A scenario fixes the traffic; the flags of the limit and --latency-ms can still change the rest.

Examples:
  tokenwell simulate moving --svg moving.svg
  tokenwell simulate skew --algorithm fixed_window --latency-ms 50
  tokenwell simulate --rate 20 --window-s 1 --latency-ms 200 --requests 120,120 --duration-s 10`;

interface SimulateFlags {
  rate?: number;
  windowS?: number;
  algorithm?: Algorithm;
  burst?: number;
  latencyMs?: number;
  requests?: number[];
  durationS?: number;
  poisson?: boolean;
  method: 'check' | 'take';
  seed: number;
  svg?: string;
}

function trafficOf({ rate, requests, durationS = 10, ...flags }: SimulateFlags): Scenario {
  if (rate === undefined || !requests)
    throw invalidArgument(`give --rate and --requests, or a scenario: ${Object.keys(SCENARIOS).join(', ')}`);
  if (requests.length > MAX_CLIENTS || requests.reduce((sum, count) => sum + count) > MAX_REQUESTS) {
    throw invalidArgument(`a simulation takes at most ${MAX_CLIENTS} clients and ${MAX_REQUESTS} requests`);
  }
  return {
    summary: `${requests.length} client${requests.length === 1 ? '' : 's'}, ${flags.poisson ? 'at random' : 'evenly'}`,
    limit: { requests: rate, windowMs: 1000, algorithm: 'token_bucket' },
    roundTripMs: 2,
    ...steady(
      requests.map((count) => count / durationS),
      durationS * 1000,
      flags.poisson ? poisson : evenly,
    ),
  };
}

function scenarioOf(name: string | undefined, flags: SimulateFlags): Scenario {
  const named = SCENARIOS[name ?? ''];
  if (named && (flags.requests || flags.durationS || flags.poisson)) {
    throw invalidArgument('a scenario has its own traffic: leave out --requests, --duration-s and --poisson');
  }
  const base = named ?? trafficOf(flags);
  const { rate: requests = base.limit.requests, algorithm = base.limit.algorithm, burst, windowS } = flags;
  if (burst !== undefined && algorithm !== 'token_bucket')
    throw invalidArgument('--burst is for token_bucket only');
  const limit = { requests, algorithm, burst, windowMs: windowS ? windowS * 1000 : base.limit.windowMs };
  return { ...base, limit, roundTripMs: flags.latencyMs ?? base.roundTripMs };
}

async function run(name: string | undefined, flags: SimulateFlags): Promise<void> {
  const scenario = scenarioOf(name, flags);
  const { arrivalsOf, STRATEGIES, simulate } = await import('../sim/simulate.js');
  const { report } = await import('../sim/report.js');
  const { plot } = await import('../sim/plot.js');
  const arrivals = arrivalsOf(scenario, flags.seed);
  const outcomes = [];
  for (const strategy of STRATEGIES)
    outcomes.push(await simulate(scenario, arrivals, { strategy, method: flags.method }));
  console.log(report(scenario, arrivals, outcomes));
  if (!flags.svg) return;
  await writeFile(flags.svg, plot(scenario, arrivals, outcomes)).catch((error) => {
    throw invalidArgument(`cannot write the plot: ${messageOf(error)}`);
  });
}

export function simulateCommand(): Command {
  return new Command('simulate')
    .description('compare the prefetch strategies with an exact central limiter, on a virtual clock')
    .addArgument(new Argument('[scenario]', 'a named scenario').choices(Object.keys(SCENARIOS)))
    .option('--rate <n>', 'the limit: requests in each window', wholeNumber(1, MAX_UINT32))
    .option('--window-s <s>', 'the window, in seconds (default: 1)', wholeNumber(1, MAX_DURATION_SECONDS))
    .addOption(new Option('--algorithm <name>', 'default: token_bucket').choices(ALGORITHMS))
    .option('--burst <n>', "the token bucket's capacity (default: the rate)", wholeNumber(1, MAX_UINT32))
    .option('--latency-ms <ms>', 'the round trip to the server (default: 2)', wholeNumber(0, 10_000))
    .option('--requests <n,n,…>', 'how many requests each client sends', (text) =>
      text.split(',').map(wholeNumber(0)),
    )
    .option('--duration-s <s>', 'over how many seconds (default: 10)', wholeNumber(1, MAX_DURATION_SECONDS))
    .option('--poisson', 'send at random times, so many on average, instead of evenly')
    .addOption(
      new Option('--method <name>', 'what the clients call').choices(['check', 'take']).default('check'),
    )
    .option('--seed <n>', 'the same seed gives the same result', wholeNumber(0, MAX_UINT32), 1)
    .option('--svg <file>', 'write a plot over time')
    .addHelpText('after', EXAMPLES)
    .action(run);
}
