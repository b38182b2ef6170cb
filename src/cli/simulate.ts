import { writeFile } from 'node:fs/promises';
import { Argument, Command, InvalidArgumentError, Option } from 'commander';
import { invalidArgument, messageOf } from '../base/errors.js';
import { wholeNumber } from '../config/flags.js';
import { algorithmOf } from '../counting/algorithms/table.js';
import { ALGORITHMS, type Algorithm, MAX_UINT32, UNIT_MS } from '../model/limit.js';
import { evenly, poisson } from '../sim/arrivals.js';
import type { FleetOptions, Method } from '../sim/fleet.js';
import { SCENARIOS, type Scenario, steady } from '../sim/scenarios.js';
import type { SimulatedLimit } from '../sim/simulated-server.js';
import { TIME_UNIT_NAMES, type TimeUnit } from '../sim/trace/times.js';

const MAX_CLIENTS = 1000;
const MAX_REQUESTS = 5_000_000;
const MAX_DURATION_SECONDS = 86_400;
const MAX_WINDOW_SECONDS = UNIT_MS.year / 1000;
const MAX_LISTED_CALLERS = 10_000;

const EXAMPLES = `
A scenario fixes the traffic; the flags of the limit and --latency-ms can still change the rest.
A trace is a CSV of time, key and cost, or an access log in the common, combined or Envoy's default
format. It may be gzipped.

Examples:
  tokenwell simulate --trace access.log.gz --rate 100 --window-s 60
  tokenwell simulate --trace usage.csv --rate 600000 --window-s 60 --shared --method take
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
  method: Method;
  seed: number;
  svg?: string;
  json?: boolean;
  trace?: string;
  shared?: boolean;
  processes?: number;
  strategy?: FleetOptions['strategy'];
  top: number;
  columns?: string[];
  timeUnit?: TimeUnit;
  spread: boolean;
}

function columnList(text: string): string[] {
  const columns = text.split(',').map((column) => column.trim());
  if (columns[0] && columns.length <= 3) return columns;
  throw new InvalidArgumentError(
    'It must be the columns of time, key and cost; the last two may be left out.',
  );
}

/** The options that mean nothing without --trace. */
function traceOptions(): Option[] {
  return [
    new Option('--shared', 'one limit for all callers together, instead of one for each'),
    new Option('--processes <n>', 'how many share the requests (default: 20)').argParser(
      wholeNumber(1, MAX_CLIENTS),
    ),
    new Option('--strategy <name>', 'default: adaptive').choices(['adaptive', 'classic']),
    new Option('--top <n>', 'how many of the most refused callers to list')
      .argParser(wholeNumber(0, MAX_LISTED_CALLERS))
      .default(10),
    new Option('--columns <time,key,cost>', "a CSV's columns, by name or by number from 1").argParser(
      columnList,
    ),
    new Option('--time-unit <unit>', "what a CSV's times count, if they are numbers").choices(
      TIME_UNIT_NAMES,
    ),
    new Option('--no-spread', 'play times in whole seconds as written, not spread over each second'),
  ];
}

function limitOf(base: SimulatedLimit, flags: SimulateFlags): SimulatedLimit {
  const { rate: requests = base.requests, algorithm = base.algorithm, burst, windowS } = flags;
  if (burst !== undefined && !algorithmOf({ algorithm }).hasBurst)
    throw invalidArgument('--burst is for token_bucket only');
  return { requests, algorithm, burst, windowMs: windowS ? windowS * 1000 : base.windowMs };
}

function trafficOf({ rate, requests, durationS = 10, ...flags }: SimulateFlags): Scenario {
  if (rate === undefined || !requests)
    throw invalidArgument(
      `give --rate with --trace or --requests, or a scenario: ${Object.keys(SCENARIOS).join(', ')}`,
    );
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
  return { ...base, limit: limitOf(base.limit, flags), roundTripMs: flags.latencyMs ?? base.roundTripMs };
}

async function runScenario(name: string | undefined, flags: SimulateFlags): Promise<void> {
  const scenario = scenarioOf(name, flags);
  const { arrivalsOf, STRATEGIES, simulate, tallyByClient } = await import('../sim/simulate.js');
  const { report } = await import('../sim/report.js');
  const { plot } = await import('../sim/plot.js');
  const arrivals = arrivalsOf(scenario, flags.seed);
  const outcomes = [];
  for (const strategy of STRATEGIES)
    outcomes.push(await simulate(scenario, arrivals, { strategy, method: flags.method }));
  const { limit, roundTripMs, durationMs } = scenario;
  const strategies = Object.fromEntries(
    outcomes.map((outcome) => [
      outcome.strategy,
      { calls: outcome.calls, clients: tallyByClient(scenario, arrivals, outcome) },
    ]),
  );
  if (flags.json) console.log(JSON.stringify({ limit, roundTripMs, durationMs, strategies }, null, 2));
  else console.log(report(scenario, arrivals, outcomes));
  if (!flags.svg) return;
  await writeFile(flags.svg, plot(scenario, arrivals, outcomes)).catch((error) => {
    throw invalidArgument(`cannot write the plot: ${messageOf(error)}`);
  });
}

async function runTrace(path: string, flags: SimulateFlags): Promise<void> {
  if (flags.rate === undefined)
    throw invalidArgument('give the limit to try on the trace, such as --rate 100 --window-s 60');
  const limit = limitOf({ requests: flags.rate, windowMs: 1000, algorithm: 'fixed_window' }, flags);
  const { Progress } = await import('../sim/progress.js');
  const { REPLAY_DEFAULTS: defaults } = await import('../sim/replay.js');
  const { replayFile } = await import('../sim/replay-file.js');
  const { replayReport } = await import('../sim/replay-report.js');
  const { shared = defaults.shared, processes = defaults.processes, strategy = defaults.strategy } = flags;
  const { latencyMs: roundTripMs = defaults.roundTripMs, method, seed, columns, timeUnit, spread } = flags;
  const result = await replayFile(path, {
    settings: { limit, shared, method, processes, roundTripMs, strategy, seed },
    reading: { columns, timeUnit, spread },
    listed: flags.top,
    progress: new Progress(process.stderr),
  });
  console.log(flags.json ? JSON.stringify(result, null, 2) : replayReport(result));
}

function run(name: string | undefined, flags: SimulateFlags, command: Command): Promise<void> {
  if (flags.trace !== undefined) {
    if (name) throw invalidArgument('give a scenario or --trace, not both');
    return runTrace(flags.trace, flags);
  }
  const stray = traceOptions().find(
    (option) => command.getOptionValueSource(option.attributeName()) === 'cli',
  );
  if (stray) throw invalidArgument(`${stray.long} is for --trace only`);
  return runScenario(name, flags);
}

export function simulateCommand(): Command {
  const command = new Command('simulate')
    .description('try a limit on your own traffic, or compare prefetch with an exact central limiter')
    .addArgument(new Argument('[scenario]', 'a named scenario').choices(Object.keys(SCENARIOS)))
    .option('--rate <n>', 'the limit: requests in each window', wholeNumber(1, MAX_UINT32))
    .option('--window-s <s>', 'the window, in seconds (default: 1)', wholeNumber(1, MAX_WINDOW_SECONDS))
    .addOption(
      new Option('--algorithm <name>', 'default: fixed_window with --trace, else token_bucket').choices(
        ALGORITHMS,
      ),
    )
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
    .option('--json', 'print the result as JSON')
    .optionsGroup('Replaying a trace:')
    .addOption(
      new Option('--trace <file>', 'the requests to replay; - is standard input').conflicts([
        'requests',
        'durationS',
        'poisson',
        'svg',
      ]),
    );
  for (const option of traceOptions()) command.addOption(option);
  return command.addHelpText('after', EXAMPLES).action(run);
}
