// The prefetch strategies against an exact central limiter, on a virtual clock: any machine agrees.
//
//   node test/bench/accuracy.mjs
import { ALGORITHMS } from '../../dist/model/limit.js';
import { SCENARIOS } from '../../dist/sim/scenarios.js';
import { arrivalsOf, simulate, totalPasses } from '../../dist/sim/simulate.js';

/** The medians over five seeds. */
async function measure(scenario, strategy) {
  const runs = [];
  for (let seed = 1; seed <= 5; seed++) {
    const arrivals = arrivalsOf(scenario, seed);
    const exact = totalPasses(await simulate(scenario, arrivals, { strategy: 'exact' }));
    const outcome = await simulate(scenario, arrivals, { strategy });
    runs.push([(100 * totalPasses(outcome)) / exact, (1000 * outcome.calls) / arrivals.length]);
  }
  const [ofExact, calls] = [0, 1].map((index) => runs.map((run) => run[index]).sort((a, b) => a - b)[2]);
  return { ofExact: `${ofExact.toFixed(2)}%`, calls: calls.toFixed(1) };
}

const windows = ALGORITHMS.filter((algorithm) => algorithm !== 'token_bucket');
console.log(
  `| Scenario | Classic | Adaptive | Calls per 1,000 | ${windows.map((name) => `As \`${name}\``).join(' | ')} |`,
);
console.log('|---|--:|--:|--:|--:|--:|');
for (const [name, scenario] of Object.entries(SCENARIOS)) {
  const { ofExact, calls } = await measure(scenario, 'adaptive');
  const cells = [name, (await measure(scenario, 'classic')).ofExact, ofExact, calls];
  for (const algorithm of windows)
    cells.push((await measure({ ...scenario, limit: { ...scenario.limit, algorithm } }, 'adaptive')).ofExact);
  console.log(`| ${cells.join(' | ')} |`);
}
