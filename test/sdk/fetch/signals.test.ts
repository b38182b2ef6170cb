import { expect, test } from 'vitest';
import { limitFetch } from '../../../src/sdk/index.js';
import { createFleet, times } from '../../support/fleet.js';

const URL = 'http://127.0.0.1/';
const date = 'Tue, 01 Jan 2002 10:00:00 GMT';
const epochSeconds = Date.parse(date) / 1000;

/** The vendor gives these answers in turn, and then 200. */
function vendorAnswering(answers, options = {}) {
  const fleet = createFleet([]);
  const sentAtMs = [];
  const fetch = async () => {
    const { body = null, ...init } = answers[sentAtMs.push(fleet.clock.monotonicMs()) - 1] ?? {};
    return new Response(body, init);
  };
  const [limited, other] = times(2, () =>
    limitFetch(fleet.limiter().bucket('b', { maxTokens: 50, refillPeriodMs: 1 }), { fetch, ...options }),
  );
  const gapsMs = () => sentAtMs.slice(1).map((atMs, index) => atMs - sentAtMs[index]);
  return { ...fleet, limited, other, gapsMs };
}

const openAi = (requests, tokens) => ({
  'x-ratelimit-remaining-requests': requests,
  'x-ratelimit-reset-requests': '1.5s',
  'x-ratelimit-remaining-tokens': tokens,
  'x-ratelimit-reset-tokens': '0m2s500ms',
});
const gitHub = (left) => ({ date, 'x-ratelimit-remaining': left, 'x-ratelimit-reset': epochSeconds + 3 });
const anthropic = {
  date,
  'anthropic-ratelimit-requests-remaining': 7,
  'anthropic-ratelimit-requests-reset': '2002-01-01T10:00:09Z',
  'anthropic-ratelimit-output-tokens-remaining': 0,
  'anthropic-ratelimit-output-tokens-reset': '2002-01-01T10:00:02Z',
};

test.each([
  [429, { 'retry-after-ms': 700, 'retry-after': 1 }, 700],
  [429, { 'retry-after-ms': 700, ...openAi(0, 0) }, 700],
  [429, { 'x-ratelimit-reset-requests': '1.5s' }, 1500],
  [429, openAi(0, 9000), 1500],
  [429, openAi(59, 300), 2500],
  [429, anthropic, 2000],
  [429, { ratelimit: '"a;t=9,b";r=0;t=2, "day";r=5;t=9000' }, 2000],
  [429, { ratelimit: 'limit=10, remaining=0, reset=2' }, 2000],
  [429, { 'ratelimit-remaining': 0, 'ratelimit-reset': 2 }, 2000],
  [429, { date, 'x-rate-limit-reset': epochSeconds * 1000 + 2500 }, 2500],
  [403, gitHub(0), 3000],
  [403, { ...gitHub(4000), 'retry-after': 2 }, 2000],
])('%i with %j pauses for %i ms, and the call is sent again', async (status, headers, pauseMs) => {
  const { limited, settle, gapsMs } = vendorAnswering([{ status, headers }]);
  expect((await settle(limited(URL))).status).toBe(200);
  expect(gapsMs()).toEqual([expect.closeTo(pauseMs + 20, -2)]);
});

test.each([
  [200, openAi(0, 9000), 1500],
  [200, openAi(5, 0), 2500],
  [200, anthropic, 2000],
  [404, gitHub(0), 3000],
  [200, openAi(1, 1), 0],
  [200, { 'x-ratelimit-remaining-tokens': -1, 'x-ratelimit-reset-tokens': 9 }, 0],
  [200, { 'x-ratelimit-remaining': 0, 'x-ratelimit-reset': 'soon' }, 0],
  [200, { 'retry-after': 5 }, 0],
  [403, gitHub(12), 0],
  [403, {}, 0],
])('%i with %j goes to the caller, and pauses the fleet for %i ms', async (status, headers, pauseMs) => {
  const { limited, other, settle, gapsMs } = vendorAnswering([{ status, headers, body: 'text' }]);
  const response = await settle(limited(URL));
  expect([response.status, await response.text()]).toEqual([status, 'text']);
  await settle(other(URL));
  expect(gapsMs()).toEqual([expect.closeTo(pauseMs + 20, -2)]);
});

test('a 429 that gives no time backs off further each time, with jitter, until a call passes', async () => {
  const bare = { status: 429, headers: gitHub(4000) };
  const { limited, settle, gapsMs } = vendorAnswering([bare, bare, bare, {}, bare], { maxRetries: 3 });
  await settle(limited(URL));
  await settle(limited(URL));
  const [first, second, third, , afterPass] = gapsMs();
  const parts = [first / 1000, second / 2000, third / 4000, afterPass / 1000];
  expect(parts.filter((part) => part >= 1 && part < 1.55)).toHaveLength(4);
  expect(new Set([first, afterPass, second / 2, third / 4]).size).toBeGreaterThan(2);
});

test('calls that are refused together back off once', async () => {
  const { limited, settle, gapsMs } = vendorAnswering(Array(8).fill({ status: 429 }));
  await settle(Promise.all(times(8, () => limited(URL))));
  expect(Math.max(...gapsMs())).toBeLessThan(1550);
});

test('pauseFor reads any other signal, and leaves the usual ones and the body as they are', async () => {
  const pauseFor = async (response) => (await response.json()).waitMs;
  const answers = [
    { status: 400, body: '{"waitMs":900}' },
    { status: 429, body: '{}', headers: { 'retry-after': 2 } },
    { body: '{"waitMs":300}' },
    { body: '{}' },
  ];
  const { limited, settle, gapsMs } = vendorAnswering(answers, { pauseFor });
  expect(await (await settle(limited(URL))).json()).toEqual({ waitMs: 300 });
  await settle(limited(URL));
  expect(gapsMs()).toEqual([920, 2020, 320].map((gapMs) => expect.closeTo(gapMs, -2)));
});

test.each([{ holdUntil: 'end' }, { pauseFor: 5 }, { actualCost: 5 }, { priority: 'high' }])(
  '%j is refused at once',
  (options) => expect(() => vendorAnswering([], options)).toThrow(Object.keys(options)[0]),
);
