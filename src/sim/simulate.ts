import type { ServiceLimiter } from '../sdk/limiter.js';
import { type Arrival, seededRandom } from './arrivals.js';
import { Fleet, type Method } from './fleet.js';
import type { Scenario } from './scenarios.js';
import { SimulatedServer } from './simulated-server.js';
import { VirtualClock } from './virtual-clock.js';

/** `exact` asks the engine about every request, with no delay. */
export const STRATEGIES = ['exact', 'classic', 'adaptive'] as const;
export type Strategy = (typeof STRATEGIES)[number];

export interface Outcome {
  readonly strategy: Strategy;
  /** For each arrival, 1 if it passed. */
  readonly passed: Uint8Array;
  readonly calls: number;
}

export function arrivalsOf(scenario: Scenario, seed: number): Arrival[] {
  return scenario.arrivals(seededRandom(seed)).sort((a, b) => a.atMs - b.atMs);
}

/** Plays the arrivals to the real SDK and engine on a virtual clock. */
export async function simulate(
  scenario: Scenario,
  arrivals: readonly Arrival[],
  { strategy, method = 'check' }: { strategy: Strategy; method?: Method },
): Promise<Outcome> {
  const clock = new VirtualClock();
  const server = new SimulatedServer(scenario.limit, clock);
  const passed = new Uint8Array(arrivals.length);
  if (strategy === 'exact') {
    for (const [index, arrival] of arrivals.entries()) {
      clock.skipTo(arrival.atMs);
      passed[index] = Number(await server.admits(arrival.user, 1));
    }
    return { strategy, passed, calls: arrivals.length };
  }

  const { clients: processes, roundTripMs } = scenario;
  const fleet = new Fleet(server.engine, clock, { processes, roundTripMs, strategy });
  for (const [index, { atMs, client, user }] of arrivals.entries()) {
    if (clock.hasTimerBy(atMs)) await clock.rushTo(atMs);
    clock.skipTo(atMs);
    server.countRequest();
    const limiter = fleet.limiters[client] as ServiceLimiter;
    if (method === 'check') passed[index] = Number(limiter.check({ user }).allowed);
    else void limiter.take({ user }).then(({ allowed }) => passed.fill(Number(allowed), index, index + 1));
  }
  const { calls } = fleet;
  await clock.rushTo(clock.monotonicMs() + 5 * fleet.timeoutMs);
  return { strategy, passed, calls };
}

export interface Tally {
  requests: number;
  passes: number;
}

export function tallyByClient(
  scenario: Scenario,
  arrivals: readonly Arrival[],
  { passed }: Outcome,
): Tally[] {
  const tallies = Array.from({ length: scenario.clients }, () => ({ requests: 0, passes: 0 }));
  arrivals.forEach(({ client }, index) => {
    const tally = tallies[client] as Tally;
    tally.requests++;
    tally.passes += passed[index] ?? 0;
  });
  return tallies;
}

export function totalPasses({ passed }: Outcome): number {
  return passed.reduce((sum, pass) => sum + pass, 0);
}

/** Jain's index: 1 when all get the same, 1/n when one gets everything. */
export function fairness(tallies: readonly Tally[]): number {
  const sum = tallies.reduce((total, { passes }) => total + passes, 0);
  return sum === 0
    ? 1
    : sum ** 2 / (tallies.length * tallies.reduce((total, { passes }) => total + passes ** 2, 0));
}
