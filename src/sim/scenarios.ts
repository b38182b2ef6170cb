import { type Arrival, burst, evenly, poisson, type Random } from './arrivals.js';
import type { SimulatedLimit } from './simulated-server.js';

export interface Scenario {
  readonly summary: string;
  readonly limit: SimulatedLimit;
  readonly roundTripMs: number;
  readonly durationMs: number;
  readonly clients: number;
  /** In any order. */
  arrivals(random: Random): Arrival[];
}

const THIRTY_SECONDS = 30_000;

const bucket = (requests: number, windowMs = 1000) =>
  ({ requests, windowMs, algorithm: 'token_bucket' }) as const;
const times = (count: number, value: number): number[] => Array(count).fill(value);

/** Each client sends at its own steady rate, a second. */
export function steady(
  rates: readonly number[],
  durationMs = THIRTY_SECONDS,
  spacing = poisson,
): Pick<Scenario, 'durationMs' | 'clients' | 'arrivals'> {
  return {
    durationMs,
    clients: rates.length,
    arrivals: (random) =>
      rates.flatMap((perSecond, client) => spacing({ client, perSecond, toMs: durationMs }, random)),
  };
}

export const SCENARIOS: Readonly<Record<string, Scenario>> = {
  published: {
    summary: '2 clients at 12/s, evenly',
    limit: bucket(20),
    roundTripMs: 200,
    ...steady([12, 12], 10_000, evenly),
  },
  under: { summary: '10 clients at 800/s', limit: bucket(10_000), roundTripMs: 2, ...steady(times(10, 800)) },
  overload: {
    summary: '10 clients at 2,000/s',
    limit: bucket(10_000),
    roundTripMs: 2,
    ...steady(times(10, 2000)),
  },
  skew: {
    summary: '1 client at 5,000/s and 9 at 20/s',
    limit: bucket(1000),
    roundTripMs: 20,
    ...steady([5000, ...times(9, 20)]),
  },
  scarce: {
    summary: '20 clients at 4/min',
    limit: bucket(100, 60_000),
    roundTripMs: 2,
    ...steady(times(20, 4 / 60), 600_000),
  },
  tiny: {
    summary: '4 new clients send 10 each at once',
    ...{ limit: bucket(5, 60_000), roundTripMs: 20, durationMs: 1000, clients: 4 },
    arrivals: () => [0, 1, 2, 3].flatMap((client) => burst(10, { atMs: 0, client })),
  },
  moving: {
    summary: '900/s that moves among 4 clients every 2.5 s',
    ...{ limit: bucket(1000), roundTripMs: 20, durationMs: THIRTY_SECONDS, clients: 4 },
    arrivals: (random) =>
      times(12, 2500).flatMap((spellMs, spell) =>
        poisson(
          { client: spell % 4, perSecond: 900, fromMs: spell * spellMs, toMs: (spell + 1) * spellMs },
          random,
        ),
      ),
  },
  spike: {
    summary: '2 clients at 10/s, and from half-way at 4,000/s',
    ...{ limit: bucket(10_000), roundTripMs: 20, durationMs: THIRTY_SECONDS, clients: 2 },
    arrivals: (random) =>
      [0, 1].flatMap((client) => [
        ...poisson({ client, perSecond: 10, toMs: 15_000 }, random),
        ...poisson({ client, perSecond: 4000, fromMs: 15_000, toMs: THIRTY_SECONDS }, random),
      ]),
  },
  fleet: { summary: '200 clients at 20/s', limit: bucket(5000), roundTripMs: 5, ...steady(times(200, 20)) },
  edges: {
    summary: '13.5/s and 4.5/s, evenly',
    limit: { requests: 20, windowMs: 1000, algorithm: 'fixed_window' },
    roundTripMs: 200,
    ...steady([13.5, 4.5], THIRTY_SECONDS, evenly),
  },
  'cold-keys': {
    summary: '5,000 users each send 10 within 1 ms, once, to one of 4 clients',
    ...{ limit: bucket(100), roundTripMs: 5, durationMs: THIRTY_SECONDS, clients: 4 },
    arrivals: (random) =>
      times(5000, 10).flatMap((count, user) =>
        burst(count, { atMs: random() * (THIRTY_SECONDS - 1), client: user % 4, user: `user-${user}` }),
      ),
  },
};
