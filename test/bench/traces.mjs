// Real traffic against an exact central limiter, on a virtual clock: any machine agrees.
//
//   node test/bench/traces.mjs --traces DIR [--rows 1,3] [--seeds 5] [--algorithm token_bucket]
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Command, Option } from 'commander';
import { wholeNumber } from '../../dist/config/flags.js';
import { ALGORITHMS, describeRate, UNIT_MS } from '../../dist/model/limit.js';
import { REPLAY_DEFAULTS, replay } from '../../dist/sim/replay.js';
import { figure, median, printTable } from './report.mjs';

const per = (requests, unit) => ({ requests, windowMs: UNIT_MS[unit] });

const ROWS = [
  { trace: 'edgar', limit: per(10, 'second') },
  { trace: 'edgar', limit: per(10, 'second'), roundTripMs: 20 },
  { trace: 'edgar', limit: per(10, 'second'), method: 'take', processes: 4 },
  { trace: 'edgar', limit: per(100, 'minute'), method: 'take' },
  { trace: 'rootly', limit: per(100, 'hour') },
  { trace: 'nasa', limit: per(30, 'hour') },
  { trace: 'azure-code', limit: per(600_000, 'minute'), method: 'take', shared: true },
  { trace: 'edgar', limit: per(300, 'second'), shared: true },
];

/** In the order of the file, which the command's reader changes within a millisecond. */
function requestsIn(path) {
  const [, ...lines] = readFileSync(path, 'utf8').trim().split('\n');
  return lines
    .map((line) => line.split(','))
    .map(([timeMs, key, cost]) => ({ timeMs: Number(timeMs), key, cost: Number(cost) }));
}

/** `traces` is a folder with edgar.csv, rootly.csv, nasa.csv and azure-code.csv. */
export async function traces({ traces: folder, rows, seeds = 5, algorithm = 'fixed_window', ...changes }) {
  if (!folder) throw new Error('the part "traces" needs --traces, the folder that holds them');
  const table = [];
  for (const number of rows ?? ROWS.map((_, index) => index + 1)) {
    const { trace, ...row } = { ...REPLAY_DEFAULTS, ...ROWS[number - 1], ...changes };
    const requests = requestsIn(join(folder, `${trace}.csv`));
    const runs = [];
    for (let seed = 1; seed <= seeds; seed++)
      runs.push(await replay(requests, { ...row, limit: { ...row.limit, algorithm }, seed }));
    table.push({
      'Trace and rule': `${number}. ${trace}, ${describeRate(row.limit)} ${row.shared ? 'in all' : 'a caller'}`,
      Method: `\`${row.method}\``,
      Processes: row.processes,
      'Round trip': `${row.roundTripMs} ms`,
      'Of exact': figure(median(runs, 'percentOfExact'), 1, '%'),
      'Wrongly refused': figure(median(runs, 'wronglyRefused')),
      'Worst key': figure(median(runs, 'worstKey')),
      'Calls per 1,000': figure(median(runs, 'callsPerThousand')),
    });
  }
  printTable(`Real traces on \`${algorithm}\`; the median of ${seeds} seeds`, table);
}

if (process.argv[1] === import.meta.filename) {
  await new Command('node test/bench/traces.mjs')
    .requiredOption('--traces <folder>', 'holds edgar.csv, rootly.csv, nasa.csv and azure-code.csv')
    .option('--rows <n,n,…>', 'default: all', (text) => text.split(',').map(wholeNumber(1, ROWS.length)))
    .option('--seeds <n>', 'each figure is their median', wholeNumber(1), 5)
    .addOption(new Option('--algorithm <name>', 'default: fixed_window').choices(ALGORITHMS))
    .addOption(new Option('--method <name>', "instead of each row's").choices(['check', 'take']))
    .addOption(new Option('--strategy <name>', 'default: adaptive').choices(['adaptive', 'classic']))
    .option('--processes <n>', "instead of each row's", wholeNumber(1))
    .option('--round-trip-ms <ms>', "instead of each row's", wholeNumber(0))
    .action(traces)
    .parseAsync();
}
