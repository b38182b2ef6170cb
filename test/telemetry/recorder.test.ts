import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { describe, expect, it } from 'vitest';
import { counter, gauge } from '../../src/telemetry/metric.js';
import { DEFAULT_MAX_METRIC_VALUES } from '../../src/telemetry/settings.js';
import { FULL_RULES, MAX_TALLIES } from '../../src/telemetry/tallies.js';
import { limitsOf, monitored, perDay } from '../support/monitored.js';
import { callOf, descriptor } from '../support/rls-client.js';

const RULE = 'ratelimit.service.rate_limit.api';
const USER = { key: 'user', ...perDay(10) };

function heapUsed() {
  setFlagsFromString('--expose-gc');
  // Buffers are freed in the background, and the second collection waits for that.
  runInNewContext('gc(); gc()');
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

describe("the reference's names", () => {
  it('count hits within, near and over a limit', async () => {
    const server = await monitored(limitsOf(USER));
    for (const cost of [7, 2, 1, 1, 3]) await server.hit({ user: 'ada' }, { cost });
    expect(await server.stats()).toMatchObject({
      [`${RULE}.user.total_hits`]: 14,
      [`${RULE}.user.within_limit`]: 10,
      [`${RULE}.user.near_limit`]: 2,
      [`${RULE}.user.over_limit`]: 4,
      [`${RULE}.user.shadow_mode`]: 0,
      'ratelimit.service.config_load_success': 1,
    });
    expect(await server.metrics()).toMatchObject({
      'ratelimit_service_rate_limit_total_hits{domain="api",key1="user"}': 14,
      'ratelimit_service_rate_limit_over_limit{domain="api",key1="user"}': 4,
      'tokenwell_hits_total{domain="api",rule="user",outcome="denied"}': 4,
    });
  });

  it("tell a shadow rule's hits, and global shadow mode's calls", async () => {
    const limits = limitsOf({ ...USER, shadow_mode: true }, { key: 'plan', ...perDay(0) });
    const server = await monitored(limits, { options: { shadowMode: true } });
    await server.hit({ user: 'ada' }, { cost: 11 });
    await server.hit({ plan: 'free' }, { cost: 5 });
    expect(await server.stats()).toMatchObject({
      [`${RULE}.user.over_limit`]: 11,
      [`${RULE}.user.shadow_mode`]: 11,
      'ratelimit.service.global_shadow_mode': 1,
    });
    expect(await server.metrics()).toMatchObject({
      'tokenwell_hits_total{domain="api",rule="user",outcome="shadowed"}': 11,
      'tokenwell_hits_total{domain="api",rule="user",outcome="denied"}': 0,
    });
  });

  it('sum deeper rules under their first two keys for Prometheus', async () => {
    const leaves = [
      { key: 'c', ...perDay(9) },
      { key: 'd', ...perDay(9) },
    ];
    const server = await monitored(
      limitsOf({ key: 'a', value: '1', descriptors: [{ key: 'b', descriptors: leaves }] }),
    );
    await server.hit({ a: '1', b: 'x', c: 'x' });
    await server.hit({ a: '1', b: 'x', d: 'x' });
    expect((await server.stats())[`${RULE}.a_1.b.c.total_hits`]).toBe(1);
    expect(
      (await server.metrics())['ratelimit_service_rate_limit_total_hits{domain="api",key1="a_1",key2="b"}'],
    ).toBe(2);
  });
});

describe("callers' values", () => {
  it('appear only at the steps that ask for them', async () => {
    const server = await monitored(
      limitsOf(
        { key: 'ip', detailed_metric: true, ...perDay(0) },
        { key: 'route', value_to_metric: true, descriptors: [{ key: 'user', ...perDay(0) }] },
        { key: 'file', value: 'docs/*', share_threshold: true, detailed_metric: true, ...perDay(0) },
      ),
    );
    await server.hit({ ip: '10.0.0.1' });
    await server.hit({ route: 'a:b|c\nd', user: 'SECRET' });
    await server.hit({ file: 'docs/SECRET' });
    expect(await server.stats()).toMatchObject({
      [`${RULE}.ip_10_0_0_1.over_limit`]: 1,
      [`${RULE}.route_a_b_c_d.user.over_limit`]: 1,
      [`${RULE}.file_docs/*.over_limit`]: 1,
    });
    const everything = JSON.stringify([await server.stats(), await server.metrics(), await server.status()]);
    expect(everything).toContain('ip=10.0.0.1');
    expect(everything).not.toContain('SECRET');
  });

  it('make no series by way of an override, a bucket, a miss or an unknown domain', async () => {
    const server = await monitored(limitsOf(USER));
    const send = async (value) => {
      await server.hit({ user: value }, { override: { requests: 0, unit: 'day' } });
      await server.hit({ name: value }, { bucket: { maxTokens: 1, refillPeriodMs: 1000 }, cost: 2 }, value);
      await server.hit({ other: value });
      await server.hit({ user: value }, {}, `domain${value.length}`);
    };
    await send('SECRET');
    const before = Object.keys(await server.metrics());
    for (let count = 1; count < 50; count++) await send(`SECRET${'x'.repeat(count)}`);
    const after = await server.metrics();
    expect(Object.keys(after)).toEqual(before);
    expect(after).toMatchObject({
      'tokenwell_hits_total{domain="api",rule="(overrides)",outcome="denied"}': 50,
      'tokenwell_hits_total{domain="",rule="(buckets)",outcome="denied"}': 100,
      'tokenwell_unmatched_descriptors_total{domain="api"}': 50,
      tokenwell_unknown_domain_descriptors_total: 50,
    });
    expect(JSON.stringify([after, await server.stats(), await server.status()])).not.toContain('SECRET');
  });

  it('are forgotten when a reload stops asking for them', async () => {
    const server = await monitored(limitsOf({ ...USER, detailed_metric: true }));
    await server.hit({ user: 'ada' }, { cost: 11 });
    expect((await server.status()).deniedKeys[0].shown).toBe('user=ada');
    server.reload(limitsOf(USER));
    expect((await server.status()).deniedKeys[0].shown).toBe('');
    expect(await server.get('/metrics')).not.toContain('_ada');
  });
});

describe('caps', () => {
  it('leave the series and the heap level through 100,000 distinct values, and lose no hit', async () => {
    const server = await monitored(limitsOf({ key: 'user', detailed_metric: true, ...perDay(0) }), {
      maxKeys: 1000,
    });
    const send = async (from, to) => {
      for (let index = from; index < to; index++) await server.hit({ user: `${index}`.padEnd(48, '-') });
      return { series: Object.keys(await server.metrics()).length, heap: heapUsed() };
    };
    const early = await send(0, 10_000);
    const late = await send(10_000, 100_000);
    expect(late.series).toBe(early.series);
    // Keeping only the text of each further value would take over 4 MB.
    expect(late.heap - early.heap).toBeLessThan(1_500_000);
    const metrics = await server.metrics();
    const totals = Object.entries(metrics).filter(([name]) => name.includes('total_hits'));
    expect(totals).toHaveLength(DEFAULT_MAX_METRIC_VALUES + 1);
    expect(totals.reduce((sum, [, hits]) => sum + hits, 0)).toBe(100_000);
    expect(metrics['tokenwell_cap_reached_total{cap="value_series"}']).toBe(
      100_000 - DEFAULT_MAX_METRIC_VALUES,
    );
  });

  it('hold for the values of all rules together', async () => {
    const keys = [...'abcdefg'];
    const server = await monitored(
      limitsOf(...keys.map((key) => ({ key, detailed_metric: true, ...perDay(1) }))),
    );
    for (const key of keys) for (let index = 0; index < 400; index++) await server.hit({ [key]: `${index}` });
    expect((await server.metrics())['tokenwell_cap_reached_total{cap="value_series"}']).toBe(
      2800 - FULL_RULES * DEFAULT_MAX_METRIC_VALUES,
    );
  });

  it('hold for rules, and a reload frees the room of those that are gone', async () => {
    const values = Array.from({ length: MAX_TALLIES + 3 }, (_, index) => `${index}`);
    const server = await monitored(limitsOf(...values.map((value) => ({ ...USER, value }))));
    for (const user of values) await server.hit({ user });
    server.reload(limitsOf(USER));
    await server.hit({ user: 'ada' });
    const metrics = await server.metrics();
    expect(metrics).toMatchObject({
      'tokenwell_cap_reached_total{cap="rule_series"}': 3,
      'tokenwell_hits_total{domain="",rule="(other)",outcome="allowed"}': 3,
      'tokenwell_hits_total{domain="api",rule="user",outcome="allowed"}': 1,
    });
    expect(Object.keys(metrics).length).toBeLessThan(100);
  });

  it('cannot hide a key that is denied often among many that are denied once', async () => {
    const server = await monitored(limitsOf({ key: 'user', detailed_metric: true, ...perDay(0) }));
    for (let index = 0; index < 10_000; index++) {
      await server.hit({ user: index > 2000 && index % 50 === 0 ? 'often' : `${index}` });
    }
    const { deniedKeys, caps } = await server.status();
    expect(deniedKeys[0].shown).toBe('user=often');
    expect(deniedKeys[0].denied).toBeGreaterThan(150);
    expect(caps.denied_keys).toBeGreaterThan(9000);
    await server.pass(300_000);
    expect((await server.status()).deniedKeys).toEqual([]);
  });
});

describe('the server', () => {
  it('keeps counts through a reload, and tells of one that failed', async () => {
    const server = await monitored(limitsOf(USER));
    await server.hit({ user: 'ada' });
    server.monitoring.rulesFailed('bad file');
    expect((await server.metrics()).tokenwell_config_last_load_successful).toBe(0);
    server.reload(limitsOf({ key: 'new', ...perDay(1) }, { key: 'user', ...perDay(99) }));
    await server.hit({ user: 'ada' });
    expect(await server.metrics()).toMatchObject({
      'tokenwell_hits_total{domain="api",rule="user",outcome="allowed"}': 2,
      'tokenwell_hits_total{domain="api",rule="new",outcome="allowed"}': 0,
      'tokenwell_config_loads_total{result="success"}': 2,
      'tokenwell_config_loads_total{result="error"}': 1,
      tokenwell_config_last_load_successful: 1,
      tokenwell_rules: 2,
    });
  });

  it('times calls, and counts those that fail', async () => {
    const { monitoring, clock, metrics, pass, status } = await monitored(limitsOf(USER));
    const handler = monitoring.instrument(async (message) => {
      clock.skipTo(clock.monotonicMs() + 4);
      if (message.length === 0) throw new Error('a bug');
      return message;
    });
    expect(await handler(Buffer.from('x'))).toEqual(Buffer.from('x'));
    await expect(handler(Buffer.alloc(0))).rejects.toThrow('a bug');
    const bucket = (le) =>
      `ratelimit_service_response_time_seconds_bucket{grpc_method="ShouldRateLimit",le="${le}"}`;
    expect(await metrics()).toMatchObject({
      [bucket(0.0025)]: 0,
      [bucket(0.005)]: 2,
      [bucket('+Inf')]: 2,
      'ratelimit_service_response_time_seconds_sum{grpc_method="ShouldRateLimit"}': 0.008,
      'ratelimit_service_should_rate_limit_error{err_type="service_error"}': 1,
      'tokenwell_call_errors_total{code="INTERNAL"}': 1,
    });
    await pass(2000);
    expect((await status()).latency).toEqual({ calls: 2, p50Ms: 5, p99Ms: 5 });
  });

  it('shows a lease until it runs out', async () => {
    const server = await monitored(limitsOf({ key: 'user', ...perDay(1000) }));
    const call = callOf('api', descriptor({ user: 'ada' }, { cost: 5 }));
    await server.engine.prefetch({
      call,
      client: 'one',
      lifeMs: 1000,
      reports: [{ demandPerSecond: 50, need: 5, sequence: 1 }],
    });
    expect(await server.metrics()).toMatchObject({ tokenwell_leases: 1, tokenwell_leased_tokens: 5 });
    expect((await server.status()).holders).toEqual([
      { client: 'one', domain: 'api', rule: 'user', keys: 1, tokens: 5 },
    ]);
    await server.pass(1001);
    expect(await server.metrics()).toMatchObject({ tokenwell_leases: 0, tokenwell_lease_updates_total: 1 });
  });

  it('counts waiters, and the turns booked for them', async () => {
    const rate_limit = { unit: 'second', requests_per_unit: 1, algorithm: 'token_bucket' };
    const server = await monitored(limitsOf({ key: 'vendor', rate_limit }));
    const target = { domain: 'api', descriptors: [descriptor({ vendor: 'maps' })] };
    await server.hit({ vendor: 'maps' });
    const waits = [1, 2].map(() => server.room.wait(target, { cost: 1 }));
    expect((await server.metrics()).tokenwell_waiters).toBe(2);
    await server.pass(5000);
    await Promise.all(waits);
    expect(await server.metrics()).toMatchObject({ tokenwell_waiters: 0, tokenwell_booked_tokens_total: 2 });
  });

  it('lets another service add its own metrics', async () => {
    const server = await monitored(limitsOf(USER));
    let streams = 1;
    server.monitoring.addMetrics(() => [
      gauge('streams', 'Open.', streams),
      counter('reports_total', 'Read.', 7),
    ]);
    streams = 2;
    expect(await server.metrics()).toMatchObject({ streams: 2, reports_total: 7 });
  });
});
