// Real Envoy, failing closed, so that a lost call is a 500.
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Client, credentials } from '@grpc/grpc-js';
import { describe, expect, onTestFinished, test } from 'vitest';
import { parse, stringify } from 'yaml';
import { RLQS_STREAM } from '../../src/wire/protos.js';
import { createAuthority, OPENSSL } from '../support/certificates.mjs';
import { ENVOY, mutualTls, startEnvoy } from '../support/envoy.mjs';
import { eventually } from '../support/processes.mjs';
import { reportOf, request } from '../support/quota-traffic.mjs';
import { startRelay } from '../support/relay.mjs';
import { portOf, serve } from '../support/tokenwell.mjs';
import { ROOT } from '../support/tools.mjs';

const limitsOf = (services) => `
domain: demo
descriptors:
  - { key: user, rate_limit: { unit: day, requests_per_unit: 1000000000 } }
  - { key: service, value: cart, rate_limit: { unit: second, requests_per_unit: ${services} } }`;
const limits = limitsOf(0);
const filtersOf = (config) =>
  config.static_resources.listeners[0].filter_chains[0].filters[0].typed_config.http_filters;

async function strictEnvoy(port, change = () => {}) {
  const edit = (text) => {
    const config = parse(text);
    Object.assign(filtersOf(config)[0].typed_config, { failure_mode_deny: true, timeout: '30s' });
    change(config, config.static_resources.clusters[0]);
    return stringify(config);
  };
  const envoy = await startEnvoy({ ports: { 8081: port }, edit });
  onTestFinished(() => envoy.stop('SIGKILL'));
  await eventually(async () => (await request(envoy.url, { 'x-user': 'warm' })).status === 200);
  return envoy;
}

/** Keeps eight requests in flight while `work` runs, and resolves to how many got each status. */
async function statusesDuring(envoy, work) {
  const statuses = {};
  let running = true;
  const callers = Array.from({ length: 8 }, async () => {
    while (running) {
      const { status } = await request(envoy.url, { 'x-user': 'ada' });
      statuses[status] = (statuses[status] ?? 0) + 1;
    }
  });
  await work().finally(() => {
    running = false;
  });
  await Promise.all(callers);
  return statuses;
}

describe.skipIf(!ENVOY).each([[[]], [['--no-fast-path']]])('with the flags %j', (args) => {
  test('no call fails while four pods are replaced', async () => {
    let pod = await serve({ limits, args });
    const service = await startRelay(portOf(pod.grpc), { delayMs: 2 });
    const statuses = await statusesDuring(await strictEnvoy(service.port), async () => {
      for (let count = 0; count < 4; count++) {
        const next = await serve({ limits, args });
        service.target = portOf(next.grpc);
        expect(await pod.stop()).toBe(0);
        pod = next;
      }
    });
    expect(Object.keys(statuses)).toEqual(['200']);
    expect(service.connections).toBeGreaterThan(3);
  });

  test.skipIf(!OPENSSL)('no call fails as connections over mutual TLS grow old', async () => {
    const authority = createAuthority('mesh');
    const [own, client] = ['tokenwell', 'envoy'].map((name) => authority.issue(name));
    const tls = ['--tls-cert', own.cert, '--tls-key', own.key, '--tls-client-ca', authority.cert];
    const server = await serve({
      limits,
      args: [...args, ...tls],
      env: { GRPC_MAX_CONNECTION_AGE: '100ms' },
    });
    const relay = await startRelay(portOf(server.grpc), { delayMs: 2 });
    const envoy = await strictEnvoy(relay.port, (_, cluster) => {
      cluster.transport_socket = mutualTls(authority, client);
    });
    const statuses = await statusesDuring(envoy, () => eventually(() => relay.connections > 15));
    expect(Object.keys(statuses)).toEqual(['200']);
  });

  test("Envoy's RLS calls, RLQS stream and health checks share the port", async () => {
    const server = await serve({ limits, args });
    const relay = await startRelay(portOf(server.grpc));
    const [quotaFilter] = filtersOf(parse(readFileSync(join(ROOT, 'envoy/rlqs.yaml'), 'utf8')));
    const envoy = await strictEnvoy(relay.port, (config, cluster) => {
      filtersOf(config).splice(1, 0, quotaFilter);
      // Fails every call unless the checks pass.
      cluster.common_lb_config = { healthy_panic_threshold: { value: 0 } };
      const often = { timeout: '20s', interval: '0.05s', no_traffic_interval: '0.05s' };
      cluster.health_checks = [
        {
          grpc_health_check: { service_name: 'ratelimit' },
          ...often,
          healthy_threshold: 1,
          unhealthy_threshold: 1,
        },
      ];
    });
    const statusOf = async (headers) => (await request(envoy.url, headers)).status;
    const statuses = await statusesDuring(envoy, async () => {
      await eventually(async () => (await statusOf({ 'x-service': 'cart' })) === 429);
      writeFileSync(server.config, limitsOf(1000));
      await eventually(async () => (await statusOf({ 'x-service': 'cart' })) === 200);
    });
    expect(Object.keys(statuses)).toEqual(['200']);
  });
});

test.skipIf(!ENVOY)(
  'RLS, RLQS and health checks that Envoy proxies all travel on one connection',
  async () => {
    const server = await serve({ limits });
    const relay = await startRelay(portOf(server.grpc));
    const envoy = await strictEnvoy(relay.port, (config) => {
      const { route_config } = config.static_resources.listeners[0].filter_chains[0].filters[0].typed_config;
      route_config.virtual_hosts[0].routes.unshift({
        match: { prefix: '/', grpc: {} },
        route: { cluster: 'tokenwell', timeout: '0s' },
      });
    });
    const client = new Client(`127.0.0.1:${envoy.ports[10000]}`, credentials.createInsecure());
    onTestFinished(() => client.close());
    const same = (bytes) => bytes;
    const quotas = client.makeBidiStreamRequest(RLQS_STREAM.path, same, same).on('error', () => {});
    const health = () =>
      new Promise((resolve) =>
        client.makeUnaryRequest('/grpc.health.v1.Health/Check', same, same, Buffer.alloc(0), (_, reply) =>
          resolve(reply),
        ),
      );
    const statuses = await statusesDuring(envoy, async () => {
      for (let count = 0; count < 20; count++) {
        quotas.write(reportOf('demo', [{ service: 'cart' }]));
        const [[assignment], serving] = await Promise.all([once(quotas, 'data'), health()]);
        expect([assignment.includes('cart'), [...serving]]).toEqual([true, [8, 1]]);
      }
    });
    expect([Object.keys(statuses), relay.connections]).toEqual([['200'], 1]);
  },
);
