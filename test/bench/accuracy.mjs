// The prefetch strategies against an exact central limiter, on a virtual clock: any machine agrees.
//
//   node test/bench/accuracy.mjs [scenario…] [--seeds 5]
import { Argument, Command } from 'commander';
import { wholeNumber } from '../../dist/config/flags.js';
import { ALGORITHMS } from '../../dist/model/limit.js';
import { SCENARIOS } from '../../dist/sim/scenarios.js';
import { arrivalsOf, simulate, totalPasses } from '../../dist/sim/simulate.js';
import { figure, median, printTable } from './report.mjs';

/** The medians over the seeds. */
async function measure(scenario, strategy, seeds) {
  const runs = [];
  for (let seed = 1; seed <= seeds; seed++) {
    const arrivals = arrivalsOf(scenario, seed);
    const exact = totalPasses(await simulate(scenario, arrivals, { strategy: 'exact' }));
    const outcome = await simulate(scenario, arrivals, { strategy });
    runs.push({
      ofExact: (100 * totalPasses(outcome)) / exact,
      calls: (1000 * outcome.calls) / arrivals.length,
    });
  }
  return { ofExact: figure(median(runs, 'ofExact'), 2, '%'), calls: figure(median(runs, 'calls'), 1) };
}

async function accuracy(names, { seeds }) {
  const rows = [];
  for (const name of names.length > 0 ? names : Object.keys(SCENARIOS)) {
    const scenario = SCENARIOS[name];
    const row = { Scenario: name, Classic: (await measure(scenario, 'classic', seeds)).ofExact };
    for (const algorithm of ALGORITHMS) {
      const { ofExact, calls } = await measure(
        { ...scenario, limit: { ...scenario.limit, algorithm } },
        'adaptive',
        seeds,
      );
      row[`\`${algorithm}\``] = `${ofExact} (${calls})`;
    }
    rows.push(row);
  }
  printTable(
    `Of exact, with calls per 1,000; classic on each scenario's own algorithm; the median of ${seeds} seeds`,
    rows,
  );
}

await new Command('node test/bench/accuracy.mjs')
  .addArgument(new Argument('[scenario...]', 'default: all').choices(Object.keys(SCENARIOS)))
  .option('--seeds <n>', 'each figure is their median', wholeNumber(1), 5)
  .action(accuracy)
  .parseAsync();
