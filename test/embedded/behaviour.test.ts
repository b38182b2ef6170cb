// One suite for the three kinds of limiter: what a program sees must not depend on which it has.
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterEach, beforeAll, describe, expect, test } from 'vitest';
import { createLimiter as createEmbedded } from '../../src/embedded/index.js';
import { createLimiter, TokenwellError } from '../../src/sdk/index.js';
import { awayFromEdge, eventually } from '../support/processes.mjs';
import { REDIS, startRedis } from '../support/redis.mjs';
import { serve } from '../support/tokenwell.mjs';

const DAY_MS = 86_400_000;
const daily = (requests, more = {}) => ({ unit: 'day', requests_per_unit: requests, ...more });
const limits = {
  domain: 'api',
  descriptors: [
    { key: 'user', rate_limit: daily(5, { name: 'per-user' }) },
    { key: 'team', rate_limit: daily(3) },
    { key: 'sliding', rate_limit: daily(5, { algorithm: 'sliding_window' }) },
    { key: 'bucket', rate_limit: daily(5, { algorithm: 'token_bucket' }) },
    { key: 'vip', rate_limit: daily(8, { replaces: [{ name: 'per-user' }] }) },
    { key: 'trial', shadow_mode: true, rate_limit: daily(1) },
    { key: 'banned', rate_limit: daily(0) },
    { key: 'staff', rate_limit: { unlimited: true } },
    { key: 'path', value: '/files/*', share_threshold: true, rate_limit: daily(2) },
    {
      key: 'vendor',
      rate_limit: { unit: 'second', requests_per_unit: 20, algorithm: 'token_bucket', burst: 1 },
    },
    { key: 'worker', max_concurrent: 2 },
  ],
};

const common = { domain: 'api', timeoutMs: 20_000 };
const KINDS = {
  async remote() {
    const { grpc } = await serve({ limits: JSON.stringify(limits) });
    return () => createLimiter({ ...common, address: grpc });
  },
  memory: async () => () => createEmbedded({ ...common, limits }),
  ...(REDIS && {
    async Redis() {
      const { url } = await startRedis();
      return () => createEmbedded({ ...common, limits, store: url });
    },
  }),
};

describe.each(Object.keys(KINDS))('a %s limiter', (kind) => {
  let make;
  let limiter;
  let id;
  beforeAll(async () => {
    await awayFromEdge(DAY_MS, 60_000);
    make = await KINDS[kind]();
    await renew();
    return () => limiter.close();
  });
  afterEach(renew);

  async function renew() {
    await limiter?.close();
    limiter = make();
    id = randomUUID();
  }

  /** How many of so many calls, one after another, are allowed. */
  async function admitted(calls, descriptors, options) {
    let allowed = 0;
    for (let call = 0; call < calls; call++)
      allowed += Number((await limiter.take(descriptors, options)).allowed);
    return allowed;
  }

  test.each(['user', 'sliding', 'bucket'])('takes up to the limit of %s, for each value', async (key) => {
    expect(await limiter.take({ [key]: id })).toMatchObject({
      allowed: true,
      limit: 5,
      remaining: 4,
      retryAfterMs: 0,
    });
    expect(await admitted(9, { [key]: id })).toBe(4);
    const denial = await limiter.take({ [key]: id });
    expect(denial).toMatchObject({ allowed: false, limit: 5, remaining: 0 });
    expect(denial.retryAfterMs).toBeGreaterThan(1000);
    expect(denial.retryAfterMs).toBeLessThan(2 * DAY_MS);
    expect(limiter.check({ [key]: id }).allowed).toBe(false);
    expect(await admitted(1, { [key]: `${id}é` })).toBe(1);
    expect(limiter.stats()).toMatchObject({ allowed: 6, denied: 7, available: true, extension: true });
  });

  test('admits no more of calls made together', async () => {
    const decisions = await Promise.all(Array.from({ length: 50 }, () => limiter.take({ user: id })));
    expect(decisions.filter(({ allowed }) => allowed)).toHaveLength(5);
  });

  test('charges nothing for a call that it refuses', async () => {
    const results = [];
    for (const cost of [3, 3, 2, 1]) results.push((await limiter.take({ user: id }, { cost })).allowed);
    expect(results).toEqual([true, false, true, false]);
  });

  test('passes or fails several descriptors together', async () => {
    expect(await admitted(5, [{ user: id }, { team: id }])).toBe(3);
    expect(await limiter.take([{ user: id }, { team: id }])).toMatchObject({ allowed: false, limit: 3 });
    expect(await admitted(5, { user: id })).toBe(2);
  });

  test('takes a cost for each descriptor', async () => {
    expect(await admitted(3, [{ user: id }, { team: id }], { cost: [2, 1] })).toBe(2);
    expect(await admitted(3, [{ user: id }, { team: id }], { cost: [0, 1] })).toBe(1);
  });

  test('keeps to the rules that shadow, ban, exempt, replace and share', async () => {
    expect(await admitted(3, { trial: id })).toBe(3);
    expect(await admitted(3, { banned: id })).toBe(0);
    expect(await limiter.take({ staff: id })).toMatchObject({ allowed: true, limit: Infinity });
    expect(await admitted(10, [{ user: id }, { vip: id }])).toBe(8);
    expect((await admitted(1, { path: '/files/a' })) + (await admitted(3, { path: '/files/b' }))).toBe(2);
  });

  test("takes a call's own limit, and keeps the usage when that changes", async () => {
    expect(await admitted(4, { customer: id }, { limit: { requests: 2, unit: 'day' } })).toBe(2);
    expect(await admitted(4, { customer: id }, { limit: { requests: 3, unit: 'day' } })).toBe(1);
  });

  test('tells once of a shape that matches no rule', async () => {
    const shapes = [];
    limiter.on('unmatched', (shape) => shapes.push(shape));
    await limiter.take({ worker: id });
    expect((await admitted(2, { usr: 'a' })) + (await admitted(1, { usr: 'b' }))).toBe(3);
    await eventually(() => shapes.length > 0);
    expect(shapes).toEqual([{ domain: 'api', keys: ['usr'] }]);
  });

  test('has buckets defined in code', async () => {
    const bucket = limiter.bucket(id, { maxTokens: 3, refillPeriodMs: DAY_MS });
    expect(await bucket.take({ cost: 2 })).toMatchObject({ allowed: true, limit: 3 });
    expect((await bucket.take()).allowed).toBe(true);
    expect((await bucket.take()).allowed).toBe(false);
    await expect(bucket.acquire({ maxWaitMs: 5000 })).rejects.toMatchObject({ code: 'WAIT_TOO_LONG' });
  });

  test('lets waiters go in order, at the pace of the limit', async () => {
    const startMs = performance.now();
    const order = [];
    await Promise.all([0, 1, 2, 3, 4].map((place) => limiter.run({ vendor: id }, () => order.push(place))));
    expect(order).toEqual([0, 1, 2, 3, 4]);
    expect(performance.now() - startMs).toBeGreaterThan(4 * 50 - 20);
  });

  test('draws turns and takes from one budget', async () => {
    for (let turn = 0; turn < 3; turn++) await limiter.acquire({ user: id });
    expect(await admitted(5, { user: id })).toBe(2);
    await expect(limiter.acquire({ user: id }, { cost: 6 })).rejects.toMatchObject({ code: 'COST_TOO_HIGH' });
  });

  test('runs no more at once than max_concurrent', async () => {
    let running = 0;
    let most = 0;
    const job = async () => {
      most = Math.max(most, ++running);
      await eventually(() => most >= 2);
      await sleep(10);
      running--;
    };
    await Promise.all(Array.from({ length: 6 }, () => limiter.run({ worker: id }, job)));
    expect(most).toBe(2);
  });

  test('refuses a paused key', async () => {
    await limiter.take({ user: id });
    await limiter.pause({ user: id }, 3_600_000);
    expect(limiter.check({ user: id }).allowed).toBe(false);
    expect((await limiter.take({ user: id })).retryAfterMs).toBeGreaterThan(3_000_000);
    await expect(limiter.acquire({ user: id }, { maxWaitMs: 5000 })).rejects.toMatchObject({
      code: 'WAIT_TOO_LONG',
    });
  });

  test('guards a login: it looks first, counts failures, and clears on success', async () => {
    let guesses = 0;
    for (; guesses < 50 && (await limiter.peek({ user: id })).allowed; guesses++)
      await limiter.charge({ user: id });
    expect(guesses).toBe(5);
    expect(limiter.check({ user: id }).allowed).toBe(false);
    await limiter.reset({ user: id });
    expect(await limiter.peek({ user: id })).toMatchObject({ allowed: true, remaining: 5 });
    expect(await admitted(9, { user: id })).toBe(5);
  });

  test('charges past the limit, and refunds', async () => {
    expect(await limiter.charge({ user: id }, { cost: 7 })).toMatchObject({ allowed: false, remaining: 0 });
    await limiter.refund({ user: id }, { cost: 2 });
    expect(await admitted(2, { user: id })).toBe(0);
    await limiter.refund({ user: id }, { cost: 2 });
    expect(await admitted(4, { user: id })).toBe(2);
  });

  test("does the same on a bucket, and under a call's own limit", async () => {
    const bucket = limiter.bucket(id, { maxTokens: 3, refillPeriodMs: DAY_MS });
    await bucket.charge({ cost: 3 });
    expect([(await bucket.peek()).allowed, bucket.check().allowed]).toEqual([false, false]);
    await bucket.refund();
    expect([(await bucket.take()).allowed, (await bucket.take()).allowed]).toEqual([true, false]);
    await bucket.reset();
    expect(await bucket.peek()).toMatchObject({ allowed: true, remaining: 3 });

    const limit = { requests: 4, unit: 'day' };
    await limiter.charge({ customer: id }, { limit, cost: 3 });
    expect(await limiter.peek({ customer: id }, { limit })).toMatchObject({ limit: 4, remaining: 1 });
    expect(await admitted(3, { customer: id }, { limit })).toBe(1);
  });

  test('resumes a paused key, lets the highest priority go first, and drains', async () => {
    await limiter.pause({ vendor: id }, 3_600_000);
    const order = [];
    for (const priority of [0, 5, 2])
      void limiter.run({ vendor: id }, () => order.push(priority), { priority });
    await limiter.resume({ vendor: id });
    await limiter.drain();
    expect(order).toEqual([5, 2, 0]);

    await limiter.pause({ user: id }, 3_600_000);
    await limiter.resume({ user: id });
    expect(await admitted(9, { user: id })).toBe(5);
  });

  test('settles a run at its true costs', async () => {
    await limiter.run([{ user: id }, { team: id }], () => 2, {
      cost: [4, 1],
      actualCost: (used) => [1, used],
    });
    await limiter.drain();
    expect([await admitted(9, { user: id }), await admitted(9, { team: id })]).toEqual([4, 1]);
  });

  test('gives up on a run that outlasts its timeoutMs', async () => {
    const stuck = limiter.run({ worker: id }, () => sleep(300), { timeoutMs: 10 });
    await expect(stuck).rejects.toBeInstanceOf(TokenwellError);
  });

  test('ends a wait when its signal aborts, and the rest when it closes', async () => {
    await limiter.pause({ user: id }, 3_600_000);
    const controller = new AbortController();
    const waits = [controller.signal, undefined].map((signal) =>
      limiter.acquire({ user: id }, { signal }).catch(({ code }) => code),
    );
    controller.abort();
    await limiter.close();
    expect(await Promise.all(waits)).toEqual(['ABORTED', 'CLOSED']);
    expect(() => limiter.check({ user: id })).toThrow('the limiter is closed');
    await expect(limiter.take({ user: id })).rejects.toMatchObject({ code: 'CLOSED' });
  });

  test('names what is wrong with an argument', async () => {
    await limiter.take({ user: id });
    expect(() => limiter.check({ user: undefined })).toThrow('the value of "user" must be');
    expect(() => limiter.check({ user: id }, { cost: -1 })).toThrow('cost must be a whole number');
    expect(() => limiter.check({ user: id }, { cost: [1, 2] })).toThrow('one item for each descriptor');
    await expect(limiter.take([])).rejects.toBeInstanceOf(TokenwellError);
  });
});
