import { spawnSync } from 'node:child_process';
import { expect, it } from 'vitest';
import { limitsOf, monitored, parseSamples, perDay } from '../../support/monitored.js';
import { tempFile } from '../../support/processes.mjs';
import { REDIS, startRedis } from '../../support/redis.mjs';
import { callOf, connect, descriptor } from '../../support/rls-client.js';
import { PATIENT, serve } from '../../support/tokenwell.mjs';
import { findTool } from '../../support/tools.mjs';

const PROMTOOL = findTool('promtool');
const RULES = 'ratelimit.service.rate_limit';
const TIMER = 'ratelimit_server.*.response_time';
const limits = limitsOf(
  { key: 'user', ...perDay(0) },
  { key: 'path', detailed_metric: true, ...perDay(9) },
  { key: 'a', descriptors: [{ key: 'b', ...perDay(9), descriptors: [{ key: 'c', ...perDay(9) }] }] },
);
const fileOf = (...mappings) => tempFile('mapper.yaml', JSON.stringify({ mappings }));

/** The page after one call on each of these descriptors. */
async function scrape(file, descriptors, { args } = {}) {
  const env = {
    ...PATIENT,
    USE_PROMETHEUS: 'true',
    PROMETHEUS_ADDR: '127.0.0.1:0',
    PROMETHEUS_MAPPER_YAML: file,
  };
  const server = await serve({ limits, args, env });
  for (const fields of descriptors) {
    const client = connect(server.grpc);
    await client.decide(callOf('api', descriptor(fields))).finally(() => client.close());
  }
  const page = await (await fetch(`http://${server.prometheus ?? server.debug}/metrics`)).text();
  await server.stop();
  return { page, samples: parseSamples(page), log: server.stderr };
}

const matching = (samples, pattern) =>
  Object.fromEntries(Object.entries(samples).filter(([series]) => pattern.test(series)));

it("a file of Envoy Gateway's kind labels one or two keys, and leaves other stats their own names", async () => {
  const hits = { name: 'edge_hits', timer_type: 'histogram' };
  const method = { labels: { grpc_method: '$1' } };
  const file = fileOf(
    { match: `${RULES}.*.*.total_hits`, labels: { domain: '$1', key1: '$2' }, ...hits },
    {
      match: String.raw`rate_limit\.([^.]*)\.([^.]*)\.([^.]*)(\..*)?\.total_hits`,
      match_type: 'regex',
      labels: { domain: '$1', key1: '$2', key2: '$3' },
      ...hits,
    },
    {
      match: 'ratelimit_server.*.total_requests',
      name: 'edge_calls',
      match_metric_type: 'counter',
      ...method,
    },
    { match: TIMER, name: 'edge_time', timer_type: 'histogram', ...method },
  );
  const descriptors = [{ user: 'ada' }, { a: '1', b: '2' }, { a: '1', b: '2', c: '3' }, { path: '"}\\' }];
  const { samples, log } = await scrape(file, descriptors);
  expect(matching(samples, /^edge_(?!time)|^ratelimit.*total_hits/)).toEqual({
    'edge_calls{grpc_method="ShouldRateLimit"}': 4,
    'edge_hits{domain="api",key1="user"}': 1,
    'edge_hits{domain="api",key1="path"}': 0,
    'edge_hits{domain="api",key1="path_\\"}\\\\"}': 1,
    'edge_hits{domain="api",key1="a",key2="b"}': 2,
  });
  expect(Object.keys(matching(samples, /^edge_time_bucket/))).toHaveLength(12);
  expect(samples).toMatchObject({
    'edge_time_bucket{grpc_method="ShouldRateLimit",le="+Inf"}': 4,
    ratelimit_service_rate_limit_api_user_over_limit: 1,
    tokenwell_ready: 1,
  });
  expect(log).not.toMatch(/WARN|ERROR/);
});

it.each([
  [
    { timer_type: 'histogram', buckets: [2, 20] },
    { 't_bucket{le="2"}': 2, 't_bucket{le="20"}': 3, 't_bucket{le="+Inf"}': 4, t_sum: 53, t_count: 4 },
  ],
  [
    { scale: 0.5 },
    { 't{quantile="0.5"}': 1, 't{quantile="0.9"}': 20, 't{quantile="0.99"}': 20, t_sum: 26.5, t_count: 4 },
  ],
  [{ action: 'drop' }, {}],
])('response times under %j', async (mapping, expected) => {
  const prometheus = {
    host: '127.0.0.1',
    port: 0,
    path: '/',
    mapperFile: fileOf({ match: TIMER, name: 't', ...mapping }),
  };
  const { monitoring, engine, clock, metrics } = await monitored(limits, { settings: { prometheus } });
  const taking = monitoring.instrument(
    async (durationMs) => clock.skipTo(clock.monotonicMs() + durationMs),
    engine,
  );
  for (const durationMs of [40, 1, 10, 2]) await taking(durationMs);
  expect(matching(await metrics(), /^t(_|\{)/)).toEqual(expected);
});

it("a caller's value in a name cannot take another metric's, or spoil the page", async () => {
  const file = fileOf(
    { match: String.raw`path_(.*)\.total_hits`, match_type: 'regex', name: '$1' },
    { match: TIMER, name: 'time' },
  );
  const paths = ['tokenwell_ready', 'time_count', '1 x\n{', 'ok'].map((path) => ({ path }));
  const { page, samples, log } = await scrape(file, paths);
  expect(samples).toMatchObject({
    tokenwell_ready: 1,
    time_count: 4,
    _1_x__: 1,
    ok: 1,
    ratelimit_service_rate_limit_api_path_ok_within_limit: 1,
  });
  expect(log).toMatch(/WARN .*metric_name_taken.*name="tokenwell_ready"/);
  // Status 3 is for names that break a convention, and 1 for a page that does not parse.
  if (PROMTOOL) expect([0, 3]).toContain(spawnSync(PROMTOOL, ['check', 'metrics'], { input: page }).status);
});

it.skipIf(!REDIS)('workers add up their mapped metrics', async () => {
  const file = fileOf(
    { match: `${RULES}.*.*.over_limit`, name: 'refused_total' },
    { match: TIMER, name: 'time' },
  );
  const args = ['--workers', 2, '--store', (await startRedis()).url];
  const { samples } = await scrape(file, Array(4).fill({ user: 'ada' }), { args });
  expect(samples).toMatchObject({ refused_total: 4, time_count: 4 });
  expect(samples['time{quantile="0.99"}']).toBeLessThan(samples.time_sum);
});

it.each([
  ['missing', () => `${fileOf()}.gone`, /ENOENT.*mapper.yaml.gone/],
  ['bad', () => fileOf({ match: 'a' }), /mapper.yaml:1:\d+: "name" must be given/],
])('a %s file is an error in the log, and limits and metrics go on', async (_, file, cause) => {
  const { samples, log } = await scrape(file(), [{ user: 'ada' }]);
  expect(log).toContain('ERROR PROMETHEUS_MAPPER_YAML cannot be used');
  expect(log).toMatch(cause);
  expect(samples['ratelimit_service_rate_limit_over_limit{domain="api",key1="user"}']).toBe(1);
});
