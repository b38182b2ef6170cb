import { expect, test } from 'vitest';
import { ALGORITHMS } from '../../src/model/limit.js';
import { SCENARIOS } from '../../src/sim/scenarios.js';
import { arrivalsOf, fairness, simulate, tallyByClient, totalPasses } from '../../src/sim/simulate.js';

const SEEDS = [1, 2, 3, 4, 5];

/** With this many requests, seeds hardly differ, and one is enough. */
const seedsFor = (scenario) => (arrivalsOf(scenario, 1).length > 40_000 ? [1] : SEEDS);

/** Each figure is the median over the seeds. */
async function measure(name, method, algorithm) {
  const scenario = { ...SCENARIOS[name], limit: { ...SCENARIOS[name].limit, algorithm } };
  const runs = [];
  for (const seed of seedsFor(scenario)) {
    const arrivals = arrivalsOf(scenario, seed);
    const exact = await simulate(scenario, arrivals, { strategy: 'exact' });
    const outcome = await simulate(scenario, arrivals, { strategy: 'adaptive', method });
    const tallies = tallyByClient(scenario, arrivals, outcome);
    runs.push({
      admitted: totalPasses(outcome),
      percentOfExact: (100 * totalPasses(outcome)) / totalPasses(exact),
      callsPerThousand: (1000 * outcome.calls) / arrivals.length,
      jainIndex: fairness(tallies),
      worstLightClientPercent:
        100 * Math.min(...tallies.slice(1).map(({ passes, requests }) => passes / requests)),
    });
  }
  return (figure) => runs.map((run) => run[figure]).sort((a, b) => a - b)[runs.length >> 1];
}

const atLeast = (least) => [least, Number.POSITIVE_INFINITY];

const GOALS = [
  ['published', 'check', { percentOfExact: [96, 103] }],
  ['under', 'check', { percentOfExact: atLeast(99.9), callsPerThousand: [0, 10] }],
  ['overload', 'check', { percentOfExact: [99, 101], jainIndex: atLeast(0.98), callsPerThousand: [0, 10] }],
  ['skew', 'check', { percentOfExact: [99, 101], worstLightClientPercent: atLeast(99) }],
  ['scarce', 'check', { percentOfExact: atLeast(99) }],
  ['tiny', 'check', { admitted: [4, 9] }],
  ['tiny', 'take', { admitted: [5, 5] }],
  ['moving', 'check', { percentOfExact: atLeast(99.5) }],
  ['spike', 'check', { percentOfExact: atLeast(99.9) }],
  ['fleet', 'check', { percentOfExact: atLeast(99.5), callsPerThousand: [0, 150] }],
  ['edges', 'check', { percentOfExact: atLeast(95) }],
  ['cold-keys', 'check', { percentOfExact: atLeast(99) }],
];

test.each(GOALS.flatMap((goal) => ALGORITHMS.map((algorithm) => [algorithm, ...goal])))(
  'on a %s, %s with %s meets %j',
  { timeout: 180_000 },
  async (algorithm, name, method, targets) => {
    const median = await measure(name, method, algorithm);
    for (const [figure, [least, most]] of Object.entries(targets)) {
      expect(median(figure), figure).toBeGreaterThanOrEqual(least);
      expect(median(figure), figure).toBeLessThanOrEqual(most);
    }
  },
);
