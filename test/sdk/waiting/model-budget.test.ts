// The recipe of docs/model-apis.md against a mock vendor: four processes, on the virtual clock.
import { expect, test } from 'vitest';
import { LOOK_AHEAD_MS } from '../../../src/model/turn.js';
import { limitFetch } from '../../../src/sdk/index.js';
import { seededRandom } from '../../../src/sim/arrivals.js';
import { createFleet, times, watch } from '../../support/fleet.js';
import { createModelVendor, generatedSizes, mostTokensIn } from '../../support/model-vendor.mjs';

const MINUTE = 60_000;
const VENDOR = { requests: 1000, tokens: 600_000, windowMs: MINUTE };
const KEYS = [{ calls: 'gpt' }, { tokens: 'gpt' }];
const bucket = (key, requests_per_unit, burst) => ({
  key,
  rate_limit: { unit: 'minute', algorithm: 'token_bucket', requests_per_unit, burst },
});
const RULES = [bucket('calls', 950, 40), bucket('tokens', 552_000, 30_000)];

function trial({ rules = RULES, estimate = (size) => 2 * size, vendor: changes = {}, maxRetries = 0 } = {}) {
  const fleet = createFleet(rules);
  const { clock } = fleet;
  const vendor = createModelVendor({ ...VENDOR, ...changes });
  const random = seededRandom(7);
  const sizes = generatedSizes(2000, random);
  const sent = [];
  const limiters = times(4, () => fleet.limiter());
  const fetchAt = (priority) =>
    limiters.map((limiter) =>
      limitFetch(limiter, KEYS, {
        priority,
        maxRetries,
        cost: (_, { body }) => [1, Math.ceil(estimate(Number(body)))],
        actualCost: (response) => [1, Number(response.headers.get('used'))],
        async fetch(_, { body }) {
          sent.push({ atMs: clock.monotonicMs(), tokens: Number(body), priority });
          const { status, headers } = vendor.admit(Number(body), clock.monotonicMs());
          await clock.sleep(status === 200 ? 500 + 2000 * random() : 30);
          return new Response(null, { status, headers: { ...headers, used: body } });
        },
      }),
    );
  const call = (send, size = sizes.pop()) => watch(clock, send('http://127.0.0.1/', { body: String(size) }));
  const backlog = (count, among = 4) => {
    const senders = fetchAt(0);
    return times(count, (index) => call(senders[index % among]));
  };
  return { clock, vendor, limiters, sent, fetchAt, call, backlog };
}

const succeeded = (outcomes) => outcomes.filter(({ value }) => value?.ok).length;

test('estimates of twice the truth meet no refusal, and use over 90% of the tokens', async () => {
  const { backlog, clock, vendor } = trial();
  backlog(1400);
  await clock.rushTo(3 * MINUTE);
  expect(vendor.refusals).toBe(0);
  expect(vendor.partUsed(MINUTE, 3 * MINUTE)).toBeGreaterThan(0.9);
});

test('short stalls of the event loop waste none of a large burst', async () => {
  const { backlog, clock, vendor } = trial();
  backlog(700);
  for (let atMs = 500; atMs <= 1.5 * MINUTE; atMs += 500) {
    await clock.rushTo(atMs - 150);
    clock.skipTo(atMs);
  }
  expect(vendor.refusals).toBe(0);
  expect(vendor.partUsed(0.5 * MINUTE, 1.5 * MINUTE)).toBeGreaterThan(0.9);
});

test.each([
  ['a token bucket', bucket('tokens', 45_000, 7000)],
  ['a fixed window', { key: 'tokens', rate_limit: { unit: 'minute', requests_per_unit: 45_000 } }],
])('estimates of half the truth keep to %s over any ten windows', async (_, tokens) => {
  const { backlog, clock, sent } = trial({ rules: [RULES[0], tokens], estimate: (size) => size / 2 });
  const outcomes = backlog(400);
  await clock.rushTo(16 * MINUTE);
  expect(succeeded(outcomes)).toBe(400);
  expect(sent.at(-1).atMs).toBeGreaterThan(10 * MINUTE);
  // One window's overdraft can be owed at the end of the ten, and a bucket has its burst.
  expect(mostTokensIn(sent, 10 * MINUTE - 1000)).toBeLessThanOrEqual(11 * 45_000);
});

test('urgent calls go within the look-ahead, beside a backlog in other processes', async () => {
  const { backlog, clock, fetchAt, call, sent } = trial();
  backlog(600, 3);
  const urgent = fetchAt(5)[3];
  const calledAtMs = [];
  for (let count = 0; count < 40; count++) {
    await clock.rushTo(clock.monotonicMs() + 1500);
    calledAtMs.push(clock.monotonicMs());
    call(urgent, 700);
  }
  await clock.rushTo(clock.monotonicMs() + 5000);
  const waited = sent
    .filter(({ priority }) => priority === 5)
    .map(({ atMs }, index) => atMs - calledAtMs[index]);
  expect(waited).toHaveLength(40);
  expect(Math.max(...waited.slice(1))).toBeLessThanOrEqual(LOOK_AHEAD_MS);
});

test('with half of the limit used by someone else, every call finishes and under 2% are refused', async () => {
  const { backlog, clock, vendor } = trial({ vendor: { othersPart: 0.5 }, maxRetries: 5 });
  const outcomes = backlog(1000);
  await clock.rushTo(10 * MINUTE);
  expect(succeeded(outcomes)).toBe(1000);
  expect(vendor.refusals).toBeLessThan(0.02 * 1000);
});
