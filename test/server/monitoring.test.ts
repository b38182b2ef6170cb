import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { limitsOf, parseSamples, perDay } from '../support/monitored.js';
import { eventually, run, tempFile } from '../support/processes.mjs';
import { REDIS, startRedis } from '../support/redis.mjs';
import { callOf, connect, descriptor } from '../support/rls-client.js';
import { serve } from '../support/tokenwell.mjs';
import { findTool, ROOT } from '../support/tools.mjs';

const PROMTOOL = findTool('promtool');
const LIMITS = limitsOf({ key: 'user', ...perDay(0) }, { key: 'path', detailed_metric: true, ...perDay(1) });
const DENIED = 'tokenwell_hits_total{domain="api",rule="user",outcome="denied"}';

/** On a new connection each time, so that workers take turns. */
const get = async (address, path, init) =>
  (await fetch(`http://${address}${path}`, { headers: { connection: 'close' }, ...init })).text();

async function callOnce(address, ...descriptors) {
  const client = connect(address);
  await client.decide(callOf('api', ...descriptors)).finally(() => client.close());
}

describe('a running server', () => {
  const dashboard = JSON.parse(readFileSync(join(ROOT, 'envoy/grafana-dashboard.json'), 'utf8'));
  const queries = dashboard.panels.flatMap(({ targets }) => targets.map(({ expr }) => expr));
  let page: string;

  beforeAll(async () => {
    const server = await serve({
      limits: LIMITS,
      env: { USE_PROMETHEUS: 'true', PROMETHEUS_ADDR: '127.0.0.1:0' },
    });
    const notUtf8 = { entries: [{ key: 'path', value: '\xff' }] };
    const paths = ['"} 1\nforged{a="', '\\', 'é😀', 'a.b', '', '\ufffd'].map((path) => descriptor({ path }));
    await callOnce(server.grpc, descriptor({ user: 'ada' }), descriptor({ other: 'x' }), notUtf8, ...paths);
    page = await get(server.prometheus, '/metrics');
  });

  it('gives each series once, whatever values callers send', () => {
    const lines = page.split('\n').filter((line) => /^\w/.test(line));
    expect(Object.keys(parseSamples(page))).toHaveLength(lines.length);
    expect(page).not.toMatch(/^forged/m);
    expect(parseSamples(page)).toMatchObject({
      [DENIED]: 1,
      'ratelimit_service_total_requests{grpc_method="ShouldRateLimit"}': 1,
    });
  });

  it.skipIf(!PROMTOOL)('gives metrics that promtool accepts', () => {
    const { status, stdout, stderr } = spawnSync(PROMTOOL, ['check', 'metrics'], {
      input: page,
      encoding: 'utf8',
    });
    expect({ status, output: stdout + stderr }).toEqual({ status: 0, output: '' });
  });

  it('has every metric and label that the dashboard queries', () => {
    const series = Object.keys(parseSamples(page));
    const variables = dashboard.templating.list
      .filter(({ type }) => type === 'query')
      .map(({ query }) => query);
    for (const query of [...queries, ...variables]) {
      const names = query.match(/\b(tokenwell|ratelimit|process)_\w+/g);
      // Prometheus adds `job`, and only a nested rule has `key2`.
      const labels = [...query.matchAll(/by \((.*?)\)|(\w+)(?:=~|!=|=)"/g)]
        .flatMap(([, grouped, matched]) => (grouped ?? matched).split(', '))
        .filter((label) => label !== 'job' && label !== 'key2');
      for (const name of names) {
        const found = series.find((one) => one.split('{')[0] === name);
        expect(found, name).toBeDefined();
        for (const label of labels) expect(found).toContain(`${label}="`);
      }
    }
  });

  it.skipIf(!PROMTOOL)("the dashboard's queries are valid PromQL", async () => {
    const rules = queries.map((query, index) => ({
      record: `query${index}`,
      expr: query.replaceAll('$__rate_interval', '1m').replace(/\$\w+/g, '.*'),
    }));
    const file = tempFile('rules.yaml', JSON.stringify({ groups: [{ name: 'dashboard', rules }] }));
    const { code, stdout } = await run(PROMTOOL, ['check', 'rules', file]);
    expect({ code, stdout }).toEqual({
      code: 0,
      stdout: expect.stringContaining(`${queries.length} rules found`),
    });
  });

  it('has each of its metrics in the manual', () => {
    const manual = readFileSync(join(ROOT, 'docs/monitoring.md'), 'utf8');
    const names = Array.from(page.matchAll(/^# TYPE (\w+)/gm), ([, name]) => name);
    expect(names.length).toBeGreaterThan(20);
    expect(names.filter((name) => !manual.includes(`\`${name}\``))).toEqual([]);
  });
});

describe.skipIf(!REDIS)('under --workers', () => {
  it('every scrape is the sum over workers, and a death does not lower it', async () => {
    const redis = await startRedis();
    const server = await serve({
      limits: LIMITS,
      args: ['--store', redis.url, '--workers', 2, '--store-timeout-ms', 20_000],
    });
    const body = JSON.stringify({
      domain: 'api',
      descriptors: [{ entries: [{ key: 'user', value: 'ada' }] }],
    });
    for (let call = 0; call < 6; call++) await get(server.http, '/json', { method: 'POST', body });

    const masks = new Set();
    for (let scrape = 0; scrape < 3; scrape++) {
      expect(parseSamples(await get(server.debug, '/metrics'))).toMatchObject({
        [DENIED]: 6,
        tokenwell_ready: 1,
        tokenwell_rules: 2,
      });
      expect(await get(server.debug, '/stats')).toContain('api.user.over_limit: 6\n');
      const status = JSON.parse(await get(server.debug, '/page/status', { method: 'POST', body: '{}' }));
      expect(status).toMatchObject({ workers: 2, totals: { calls: 6 }, deniedKeys: [{ denied: 6 }] });
      masks.add(status.deniedKeys[0].mask);
    }
    expect(masks.size).toBe(1);

    const { stdout } = await run('ps', ['-A', '-o', 'ppid=', '-o', 'pid=']);
    const [, worker] = new RegExp(`^ *${server.child.pid} +(\\d+)`, 'm').exec(stdout);
    process.kill(Number(worker), 'SIGKILL');
    await server.until(() => server.stderr.includes('a worker died'));
    const afterwards = await eventually(async () => {
      // A connection handed to the worker as it died is never answered.
      const samples = parseSamples(
        await get(server.debug, '/metrics', { signal: AbortSignal.timeout(3000) }),
      );
      return samples.ratelimit_service_config_load_success === 3 && samples;
    });
    expect(afterwards[DENIED]).toBe(6);
    await server.stop();
  });
});
