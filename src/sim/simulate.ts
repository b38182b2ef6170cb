import { Engine } from '../engine/engine.js';
import type { Service } from '../model/service.js';
import { parseRules } from '../rules/files/load-rules.js';
import { ServiceLimiter } from '../sdk/limiter.js';
import { settingsOf } from '../sdk/settings.js';
import { MemoryStore } from '../store/memory/memory-store.js';
import { type Arrival, seededRandom } from './arrivals.js';
import { overNetwork } from './network.js';
import type { Scenario } from './scenarios.js';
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

const DOMAIN = 'sim';

export function arrivalsOf(scenario: Scenario, seed: number): Arrival[] {
  return scenario.arrivals(seededRandom(seed)).sort((a, b) => a.atMs - b.atMs);
}

function engineFor({ limit }: Scenario, clock: VirtualClock): Engine {
  const { requests, windowMs, algorithm, burst } = limit;
  const rate_limit = {
    unit: 'second',
    unit_multiplier: windowMs / 1000,
    requests_per_unit: requests,
    algorithm,
    burst,
  };
  const { ruleSet } = parseRules(
    JSON.stringify({ domain: DOMAIN, descriptors: [{ key: 'user', rate_limit }] }),
  );
  return new Engine({ rules: ruleSet, store: new MemoryStore({ clock }), clock });
}

async function decideCentrally(engine: Service, { user }: Arrival): Promise<boolean> {
  return !(
    await engine.decide({
      domain: DOMAIN,
      descriptors: [{ entries: [{ key: 'user', value: user }] }],
      cost: 1,
    })
  ).over;
}

/** Plays the arrivals to the real SDK and engine on a virtual clock. */
export async function simulate(
  scenario: Scenario,
  arrivals: readonly Arrival[],
  { strategy, method = 'check' }: { strategy: Strategy; method?: 'check' | 'take' },
): Promise<Outcome> {
  const clock = new VirtualClock();
  const engine = engineFor(scenario, clock);
  const passed = new Uint8Array(arrivals.length);
  if (strategy === 'exact') {
    for (const [index, arrival] of arrivals.entries()) {
      clock.skipTo(arrival.atMs);
      passed[index] = Number(await decideCentrally(engine, arrival));
    }
    return { strategy, passed, calls: arrivals.length };
  }

  const timeoutMs = 1000 + scenario.roundTripMs;
  const service = overNetwork(engine, { clock, delayMs: () => scenario.roundTripMs / 2, timeoutMs });
  const settings = settingsOf({ domain: DOMAIN, strategy });
  const limiters = Array.from(
    { length: scenario.clients },
    () => new ServiceLimiter({ service, clock, settings }),
  );
  for (const [index, { atMs, client, user }] of arrivals.entries()) {
    if (clock.hasTimerBy(atMs)) await clock.runTo(atMs);
    clock.skipTo(atMs);
    const limiter = limiters[client] as ServiceLimiter;
    if (method === 'check') passed[index] = Number(limiter.check({ user }).allowed);
    else void limiter.take({ user }).then(({ allowed }) => passed.fill(Number(allowed), index, index + 1));
  }
  const calls = limiters.reduce((sum, limiter) => sum + limiter.stats().calls, 0);
  await clock.advance(5 * timeoutMs);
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
