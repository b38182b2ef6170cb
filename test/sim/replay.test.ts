import { describe, expect, test } from 'vitest';
import { replay } from '../../src/sim/replay.js';
import { WindowLedger } from '../../src/sim/window-ledger.js';
import { burstyTraffic } from '../support/bursty-traffic.js';

const limit = { requests: 10, windowMs: 1000, algorithm: 'fixed_window' } as const;
const traffic = burstyTraffic({ requests: 1500, durationMs: 6000 });

function countsByWindow(requests, keyOf = ({ key }) => key) {
  const counts = new Map();
  for (const request of requests) {
    const name = `${Math.floor(request.timeMs / 1000)} ${keyOf(request)}`;
    counts.set(name, (counts.get(name) ?? 0) + 1);
  }
  return [...counts.values()];
}

const upTo = (most, counts) => counts.reduce((sum, count) => sum + Math.min(most, count), 0);

test('generated traffic is seeded, in order and bursty, with many quiet callers', () => {
  expect(burstyTraffic({ requests: 1500, durationMs: 6000 })).toEqual(traffic);
  expect(burstyTraffic({ requests: 1500, durationMs: 6000, seed: 2 })).not.toEqual(traffic);
  expect(traffic).toHaveLength(1500);
  expect(traffic.every(({ timeMs }, index) => timeMs >= (traffic[index - 1]?.timeMs ?? 0))).toBe(true);
  expect(new Set(traffic.map(({ key }) => key)).size).toBeGreaterThan(100);
  const counts = countsByWindow(traffic).sort((a, b) => a - b);
  expect(counts[counts.length >> 1]).toBeLessThanOrEqual(3);
  expect(counts.at(-1)).toBeGreaterThan(30);
});

describe('a replay', () => {
  test.each(['check', 'take'] as const)('with %s adds up to its rulings, in order', async (method) => {
    const rulings = [];
    const measures = await replay(traffic, { limit, method, onRuling: (ruling) => rulings.push(ruling) });
    const admitted = rulings.filter((ruling) => ruling.admitted);
    expect(rulings.map(({ timeMs, key, cost }) => ({ timeMs, key, cost }))).toEqual(traffic);
    expect(measures).toMatchObject({
      offered: { requests: 1500 },
      exact: { requests: upTo(10, countsByWindow(traffic)) },
      admitted: { requests: admitted.length },
      percentOfExact: (100 * admitted.length) / upTo(10, countsByWindow(traffic)),
      worstKey: Math.max(...countsByWindow(admitted)),
      exactWorstKey: 10,
      peakDemand: Math.max(...countsByWindow(traffic)),
      callsPerThousand: (1000 * measures.calls) / 1500,
    });
    expect(measures.calls).toBeGreaterThan(100);
  });

  test('can put all callers on one counter', async () => {
    const { exact } = await replay(traffic, { limit: { ...limit, requests: 200 }, shared: true });
    expect(exact.requests).toBe(
      upTo(
        200,
        countsByWindow(traffic, () => 'all'),
      ),
    );
  });

  test('depends on the seed, and not on the day', async () => {
    const later = traffic.map((request) => ({ ...request, timeMs: request.timeMs + 1_700_000_000_000 }));
    const first = await replay(traffic, { limit });
    expect(await replay(later, { limit })).toEqual(first);
    expect(await replay(traffic, { limit, seed: 2 })).not.toEqual(first);
  });

  test('does not charge the central limiter for what it refuses', async () => {
    const requests = [8, 5, 2].map((cost, index) => ({ timeMs: 10 * index, key: 'a', cost }));
    expect((await replay(requests, { limit })).exact).toEqual({ requests: 2, cost: 10 });
  });

  test('crosses years of silence', async () => {
    const requests = [0, 1e11, 1e12].map((timeMs) => ({ timeMs, key: 'a', cost: 10 }));
    expect(await replay(requests, { limit, method: 'take' })).toMatchObject({
      admitted: { requests: 3 },
      spanMs: 1e12,
    });
  });
});

describe('a refusal is wrong', () => {
  test.each([
    ['fixed_window', 1000, 0],
    ['fixed_window', 1999, 0],
    ['fixed_window', 999, 1],
    ['fixed_window', 2000, 1],
    ['token_bucket', 500, 0],
    ['token_bucket', 2500, 0],
    ['token_bucket', 499, 1],
    ['sliding_window', 2501, 1],
  ] as const)('at 1500 ms on a %s that centrally refuses at %i ms: %i', (algorithm, centralMs, wrong) => {
    const ledger = new WindowLedger({ ...limit, algorithm });
    const rulings = [
      { key: 'a', timeMs: 1500, exact: true, admitted: false },
      { key: 'a', timeMs: centralMs, exact: false, admitted: true },
      { key: 'another', timeMs: 1500, exact: false, admitted: false },
    ];
    for (const { key, ...ruling } of rulings.sort((a, b) => a.timeMs - b.timeMs))
      ledger.record(key, { ...ruling, cost: 1 });
    expect(ledger.wronglyRefused).toBe(wrong);
  });
});
