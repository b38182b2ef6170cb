import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ALGORITHMS } from '../../../src/model/limit.js';
import { ServiceLimiter } from '../../../src/sdk/limiter.js';
import { settingsOf } from '../../../src/sdk/settings.js';
import { poisson, seededRandom } from '../../../src/sim/arrivals.js';
import { overNetwork } from '../../../src/sim/network.js';
import { busiest, createFleet, rule, times } from '../../support/fleet.js';

const KEY = { k: 'a' };
const DURATION_MS = 6000;
const LEASE_LIFE_S = 1;

const conditions = fc.record({
  seed: fc.nat(),
  algorithm: fc.constantFrom(...ALGORITHMS),
  limit: fc.integer({ min: 3, max: 150 }),
  clients: fc.integer({ min: 1, max: 5 }),
  load: fc.constantFrom(0.7, 1.2, 4),
  maxDelayMs: fc.constantFrom(1, 30, 200),
  loss: fc.constantFrom(0, 0.03),
  crashes: fc.boolean(),
});

/** Plays seeded traffic over bad links, to clients whose clocks are all wrong in different ways. */
async function play(given, { method, unit, strategy = 'adaptive', afterEach = () => {} }) {
  const random = seededRandom(given.seed);
  const { clock, engine, remaining } = createFleet([
    rule(unit === 'day' ? 1e6 : given.limit, unit, { algorithm: given.algorithm }),
  ]);
  const clients = times(given.clients, (index) => {
    const client = {
      crashAtMs: given.crashes && index === 0 ? random() * DURATION_MS : Number.POSITIVE_INFINITY,
      admitted: 0,
      charged: 0,
    };
    const [wallSkewMs, startMs] = [(random() - 0.5) * 1e8, random() * 1e6];
    const skewed = {
      wallMs: () => clock.wallMs() + wallSkewMs,
      monotonicMs: () => clock.monotonicMs() + startMs,
      after: (...args) => clock.after(...args),
      inBackground: (...args) => clock.after(...args),
    };
    const seen = new Set();
    const counting = {
      listen: (...args) => engine.listen(...args),
      async prefetch(request) {
        const reply = await engine.prefetch(request);
        const { sequence, spent = 0 } = request.reports[0];
        client.charged += (reply.verdict.statuses[0].quota?.tokens ?? 0) + (seen.has(sequence) ? 0 : spent);
        seen.add(sequence);
        return reply;
      },
    };
    const lost = () =>
      clock.monotonicMs() > client.crashAtMs || (clock.monotonicMs() < DURATION_MS && random() < given.loss);
    const service = overNetwork(counting, {
      clock,
      delayMs: () => (lost() ? Number.POSITIVE_INFINITY : random() * given.maxDelayMs),
    });
    const settings = settingsOf({ domain: 'test', onUnavailable: 'deny', strategy });
    return Object.assign(client, { limiter: new ServiceLimiter({ service, clock: skewed, settings }) });
  });
  const perSecond = (given.limit * given.load) / given.clients / 2;
  const arrivals = clients
    .flatMap((_, client) => poisson({ client, perSecond, toMs: DURATION_MS }, random))
    .sort((a, b) => a.atMs - b.atMs);
  const tokenTimesMs = [];
  for (const { atMs, client: index } of arrivals) {
    await clock.runTo(atMs);
    const client = clients[index];
    if (atMs > client.crashAtMs) continue;
    const cost = 1 + Math.floor(random() * 3);
    Promise.resolve(client.limiter[method](KEY, { cost })).then(({ allowed }) => {
      if (!allowed) return;
      tokenTimesMs.push(...Array(cost).fill(clock.monotonicMs()));
      client.admitted += cost;
    });
    await clock.advance(0);
    afterEach(client);
  }
  await clock.advance(4000);
  return { tokenTimesMs, clients, remaining };
}

test.each(['adaptive', 'classic'])(
  'take (%s) admits only granted tokens, within the bound of its algorithm',
  async (strategy) => {
    let admitted = 0;
    const property = fc.asyncProperty(conditions, async (given) => {
      const afterEach = (client) => expect(client.admitted).toBeLessThanOrEqual(client.charged);
      const { tokenTimesMs } = await play(given, { method: 'take', unit: 'second', strategy, afterEach });
      admitted += tokenTimesMs.length;
      if (given.algorithm === 'fixed_window') {
        for (let second = 0; second < 10; second++) {
          expect(
            tokenTimesMs.filter((atMs) => Math.floor(atMs / 1000) === second).length,
          ).toBeLessThanOrEqual(given.limit);
        }
      }
      // A sliding window may straddle one more of its windows than a bucket has bursts.
      const bursts = given.algorithm === 'token_bucket' ? 1 : 2;
      for (const spanS of [0.001, 0.5, 2, 6]) {
        expect(busiest(tokenTimesMs, spanS * 1000)).toBeLessThanOrEqual(
          given.limit * (bursts + spanS + LEASE_LIFE_S),
        );
      }
    });
    await fc.assert(property, { seed: 1, numRuns: 60 });
    expect(admitted).toBeGreaterThan(10_000);
  },
);

test('check never owes more than one limit', async () => {
  let mostOwed = 0;
  const property = fc.asyncProperty(conditions, async (given) => {
    const afterEach = ({ admitted, charged }) => {
      mostOwed = Math.max(mostOwed, admitted - charged);
      expect(admitted - charged).toBeLessThanOrEqual(given.limit);
    };
    await play(given, { method: 'check', unit: 'second', afterEach });
  });
  await fc.assert(property, { seed: 2, numRuns: 60 });
  expect(mostOwed).toBeGreaterThan(10);
});

test('all that check admitted is charged in the end, and exactly that when nothing was lost', async () => {
  const property = fc.asyncProperty(conditions, async (drawn) => {
    const given = { ...drawn, algorithm: 'fixed_window', crashes: false };
    const { tokenTimesMs, remaining } = await play(given, { method: 'check', unit: 'day' });
    const charged = 1e6 - (await remaining(KEY));
    expect(charged).toBeGreaterThanOrEqual(tokenTimesMs.length);
    if (given.loss === 0) expect(charged).toBe(tokenTimesMs.length);
  });
  await fc.assert(property, { seed: 3, numRuns: 40 });
});
