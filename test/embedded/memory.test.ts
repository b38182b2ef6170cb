import { afterEach, expect, test, vi } from 'vitest';
import { createLimiter } from '../../src/embedded/index.js';
import { run } from '../support/processes.mjs';
import { ROOT } from '../support/tools.mjs';

const MIDNIGHT = Date.UTC(2030, 0, 1);
const limits = {
  domain: 'api',
  descriptors: [
    { key: 'user', rate_limit: { unit: 'minute', requests_per_unit: 3 } },
    { key: 'job', value: '*', share_threshold: true, max_concurrent: 1 },
  ],
};
const make = (more = {}) => createLimiter({ domain: 'api', limits, ...more });
const checks = (limiter, user, count) => Array.from({ length: count }, () => limiter.check({ user }).allowed);

afterEach(() => vi.useRealTimers());

test('check is exact from the first call, with no turn of the event loop', () => {
  vi.useFakeTimers({ now: MIDNIGHT + 15_000 });
  const limiter = make();
  const allowed = { allowed: true, limit: 3, retryAfterMs: 0, resetMs: 45_000, source: 'server' };
  expect(limiter.check({ user: 'ada' }, { cost: 0 })).toEqual({ ...allowed, remaining: 3 });
  for (const remaining of [2, 1, 0])
    expect(limiter.check({ user: 'ada' })).toEqual({ ...allowed, remaining });
  const denied = { ...allowed, allowed: false, remaining: 0, retryAfterMs: 45_000 };
  expect(limiter.check({ user: 'ada' })).toEqual(denied);
  expect(limiter.check({ user: 'ada' }, { cost: 0 })).toEqual(denied);
  const bucket = limiter.bucket('b', { maxTokens: 2, refillPeriodMs: 1000 });
  expect([1, 2, 3].map(() => bucket.check().retryAfterMs)).toEqual([0, 0, 1000]);
});

test('it stays exact on more descriptors than maxKeys, however they are spelt', () => {
  vi.useFakeTimers({ now: MIDNIGHT });
  const limiter = make({ maxKeys: 2 });
  const spellings = [(n) => ({ user: n }), (n) => ({ user: `${n}` }), (n) => [['user', n]]];
  const rounds = [...spellings, ...spellings].map(
    (spell) => Array.from({ length: 50 }, (_, n) => limiter.check(spell(n))).filter((d) => d.allowed).length,
  );
  expect(rounds).toEqual([50, 50, 50, 0, 0, 0]);
});

test.each(['before', 'after'])('it follows fake timers installed %s it is made', async (when) => {
  const early = when === 'after' && make();
  vi.useFakeTimers({ now: MIDNIGHT });
  const limiter = early || make();
  expect(checks(limiter, 'ada', 4)).toEqual([true, true, true, false]);
  vi.advanceTimersByTime(59_999);
  expect((await limiter.take({ user: 'ada' })).retryAfterMs).toBe(1);
  vi.advanceTimersByTime(1);
  // A call that has room needs no timer to be advanced.
  expect(await limiter.run({ user: 'ada' }, () => 'ran', { cost: 3 })).toBe('ran');

  const turn = limiter.acquire({ user: 'ada' }).then(() => Date.now() - MIDNIGHT);
  await vi.runAllTimersAsync();
  expect(await turn).toBeGreaterThanOrEqual(120_000);
  expect(await turn).toBeLessThan(120_100);

  vi.setSystemTime(MIDNIGHT + 3_600_000);
  expect(checks(limiter, 'ada', 4)).toEqual([true, true, true, false]);
  await limiter.close();
});

test('waiting goes on after fake time is set back', async () => {
  const limiter = make();
  await limiter.acquire({ user: 'ada' });
  const startMs = Date.UTC(2001, 0, 1);
  vi.useFakeTimers({ now: startMs });
  const times = Array.from({ length: 4 }, () => limiter.run({ user: 'bo' }, () => Date.now() - startMs));
  await vi.runAllTimersAsync();
  expect(await Promise.all(times)).toEqual([0, 0, 0, 60_000]);
});

test('a slot stays held through any span of fake time', async () => {
  vi.useFakeTimers({ now: MIDNIGHT });
  const limiter = make();
  const long = limiter.run({ job: 'a' }, () => new Promise((resolve) => setTimeout(resolve, 600_000)));
  await vi.advanceTimersByTimeAsync(300_000);
  const next = limiter.run({ job: 'b' }, () => Date.now() - MIDNIGHT);
  await vi.runAllTimersAsync();
  await long;
  expect(await next).toBe(600_000);
});

test('with no limits it has buckets, and a limit given with the call', () => {
  vi.useFakeTimers({ now: MIDNIGHT });
  const limiter = createLimiter({ domain: 'api' });
  const limit = { requests: 1, unit: 'hour' };
  expect([1, 2].map(() => limiter.check({ customer: 7 }, { limit }).allowed)).toEqual([true, false]);
  const bucket = limiter.bucket('b', { maxTokens: 1, refillPeriodMs: 10 });
  expect([1, 2].map(() => bucket.check().allowed)).toEqual([true, false]);
});

test('one descriptor is decided under whichever limit each call gives', () => {
  vi.useFakeTimers({ now: MIDNIGHT });
  const limiter = make();
  const [five, hourly] = [
    { requests: 5, unit: 'minute' },
    { requests: 5, unit: 'hour' },
  ];
  const left = [undefined, five, five, null, hourly, [five], { ...five, requests: 9 }].map(
    (limit) => limiter.check({ user: 'ada' }, { limit }).remaining,
  );
  expect(left).toEqual([2, 3, 2, 0, 4, 1, 4]);
  expect(() => limiter.check({ user: 'ada' }, { limit: {} })).toThrow('limit.requests must be');
});

test('it opens no socket, starts no process, and lets a program end without close', async () => {
  const program = `
    import { createHook } from 'node:async_hooks';
    const kinds = new Set();
    import { createLimiter } from 'tokenwell/embedded';
    createHook({ init: (_, kind) => kinds.add(kind) }).enable();
    const limiter = createLimiter({ domain: 'demo', limits: 'envoy/limits' });
    await limiter.take({ user: 'ada' });
    await Promise.all([1, 2, 3].map(() => limiter.run({ vendor: 'maps' }, () => {})));
    await limiter.pause({ vendor: 'maps' }, 3_600_000);
    const seen = [...kinds];
    console.log(seen.includes('Timeout'), seen.filter((kind) => /TCP|UDP|PIPE|PROCESS|WORKER|HTTP|ADDR/.test(kind)));`;
  const result = await run(process.execPath, ['--input-type=module', '-e', program], { cwd: ROOT });
  expect(result).toEqual({ code: 0, stdout: 'true []\n', stderr: '' });
});
