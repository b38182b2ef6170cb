import { expect, test } from 'vitest';
import { limitFetch } from '../../src/sdk/index.js';
import { bucketRule, createFleet, watch } from '../support/fleet.js';

const KEY = { k: 'vendor' };
const URL = 'http://127.0.0.1/';

/** The vendor gives these answers in turn, and then 200. */
function vendorAnswering(answers, options = {}) {
  const fleet = createFleet([bucketRule(10, 'hour')]);
  const sentAtMs = [];
  const fetch = async () => new Response(null, answers[sentAtMs.push(fleet.clock.monotonicMs()) - 1]);
  const quick = { maxTokens: 5, refillPeriodMs: 10 };
  const limiter = fleet.limiter();
  return {
    ...fleet,
    sentAtMs,
    byRule: limitFetch(limiter, KEY, { fetch, ...options }),
    limited: limitFetch(limiter.bucket('b', quick), { fetch, ...options }),
  };
}

const refusal = (retryAfter, status = 429, headers = {}) => ({
  status,
  headers: { 'retry-after': retryAfter, ...headers },
});
const VENDOR_NOW = { date: 'Tue, 01 Jan 2002 10:00:00 GMT' };

test.each([
  ['seconds', refusal('3')],
  ['seconds on a 503', refusal('3', 503)],
  ["a date, by the vendor's clock", refusal('Tue, 01 Jan 2002 10:00:03 GMT', 429, VENDOR_NOW)],
  ['a date with no zone', refusal('Tue Jan  1 10:00:03 2002', 429, VENDOR_NOW)],
])('Retry-After as %s pauses, and the call is sent again', async (_, answer) => {
  const { limited, settle, sentAtMs } = vendorAnswering([answer]);
  expect((await settle(limited(URL, { method: 'POST', body: 'text' }))).status).toBe(200);
  expect(sentAtMs[1] - sentAtMs[0]).toBeGreaterThanOrEqual(3000);
  expect(sentAtMs[1] - sentAtMs[0]).toBeLessThan(3050);
});

test('retries are bounded, and each takes a turn of its own', async () => {
  const { limited, settle, sentAtMs } = vendorAnswering(Array(9).fill(refusal('0')), {
    maxRetries: 3,
    cost: 5,
  });
  expect([(await settle(limited(URL))).status, sentAtMs.length]).toEqual([429, 4]);
  expect(sentAtMs[3] - sentAtMs[0]).toBeGreaterThanOrEqual(3 * 40);
});

test.each([
  ['no Retry-After on a 503', { status: 503 }, 0],
  ['one that makes no sense', refusal('-5', 503), 0],
  ['one on another status', refusal('3', 500), 0],
  ['one longer than maxPauseMs', refusal('86400'), 5000],
])('an answer with %s goes back to the caller', async (_, answer, pauseMs) => {
  const { limited, settle, sentAtMs } = vendorAnswering([answer], { maxPauseMs: 5000 });
  expect((await settle(limited(URL))).status).toBe(answer.status);
  await settle(limited(URL));
  expect(Math.abs(sentAtMs[1] - sentAtMs[0] - pauseMs)).toBeLessThan(50);
});

test.each([
  ['a stream', () => [URL, { method: 'POST', body: new Blob(['x']).stream(), duplex: 'half' }]],
  ["a Request's", () => [new Request(URL, { method: 'POST', body: 'x' })]],
])('a body that is %s is not sent again, though the fleet pauses', async (_, request) => {
  const { limited, settle, sentAtMs } = vendorAnswering([refusal('2')]);
  expect((await settle(limited(...request()))).status).toBe(429);
  await settle(limited(URL));
  expect(sentAtMs[1]).toBeGreaterThan(2000);
});

test('it spends the rule that it was given, and an abort rejects as fetch does', async () => {
  const { byRule, settle, remaining, clock } = vendorAnswering([], { cost: 10 });
  await settle(byRule(URL));
  expect(await remaining(KEY)).toBe(0);
  const controller = new AbortController();
  const outcome = watch(clock, byRule(URL, { signal: controller.signal }));
  await clock.advance(100);
  controller.abort(new Error('gave up'));
  await clock.advance(0);
  expect(outcome.code).toBe('gave up');
});
