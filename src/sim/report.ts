import { describeRate } from '../model/limit.js';
import type { Arrival } from './arrivals.js';
import type { Scenario } from './scenarios.js';
import { type Outcome, tallyByClient, totalPasses } from './simulate.js';

const LABEL_WIDTH = 12;
const COLUMN_WIDTH = 10;

function row(label: string | number, cells: readonly (string | number)[]): string {
  return `${String(label).padEnd(LABEL_WIDTH)}${cells.map((cell) => String(cell).padStart(COLUMN_WIDTH)).join('')}`.trimEnd();
}

/** A table of each client's requests, passes and refusals. The first outcome is the one compared against. */
export function report(
  scenario: Scenario,
  arrivals: readonly Arrival[],
  outcomes: readonly Outcome[],
): string {
  const { limit, summary, roundTripMs, durationMs } = scenario;
  const tallies = outcomes.map((outcome) => tallyByClient(scenario, arrivals, outcome));
  const totals = outcomes.map(totalPasses);
  const clients = (tallies[0] ?? []).map(({ requests }, client) => {
    const passes = tallies.map((tally) => tally[client]?.passes ?? 0);
    return row(client + 1, [requests, ...passes.flatMap((count) => [count, requests - count])]);
  });
  const perOutcome = (label: string, cell: (outcome: Outcome, index: number) => string | number) =>
    row(label, ['', ...outcomes.flatMap((outcome, index) => [cell(outcome, index), ''])]);
  return [
    `${summary}; ${limit.algorithm} of ${describeRate(limit)}; round trip ${roundTripMs} ms; ${durationMs / 1000} s`,
    '',
    perOutcome('', ({ strategy }) => strategy),
    row('client', ['requests', ...outcomes.flatMap(() => ['passed', 'refused'])]),
    ...clients,
    row('all', [arrivals.length, ...totals.flatMap((count) => [count, arrivals.length - count])]),
    perOutcome('of exact', (_, index) =>
      totals[0] ? `${((100 * (totals[index] ?? 0)) / totals[0]).toFixed(1)}%` : '-',
    ),
    perOutcome('server calls', ({ calls }) => calls),
  ].join('\n');
}
