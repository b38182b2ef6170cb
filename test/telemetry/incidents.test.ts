import { once } from 'node:events';
import { connect as connectTcp } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { expect, it, onTestFinished } from 'vitest';
import { MAX_MEMBERS } from '../../src/counting/roster.js';
import { RlqsHub } from '../../src/engine/rlqs/hub.js';
import { turnsService } from '../../src/server/grpc/turns-service.js';
import { createLogger } from '../../src/telemetry/log.js';
import { createAuthority, OPENSSL } from '../support/certificates.mjs';
import { open } from '../support/listeners.js';
import { limitsOf, monitored, parseSamples, perDay } from '../support/monitored.js';
import { eventually } from '../support/processes.mjs';
import { callOf, connect, descriptor } from '../support/rls-client.js';
import { portOf, serve } from '../support/tokenwell.mjs';

const limits = limitsOf({ key: 'user', detailed_metric: true, ...perDay(9) });
const total = (incident) => `tokenwell_incidents_total{incident="${incident}"}`;
const metricsOf = async ({ debug }) => parseSamples(await (await fetch(`http://${debug}/metrics`)).text());

it('all are counted, and each kind is logged at once and then at most once a minute', async () => {
  const { monitoring, logs, pass, metrics } = await monitored(limits);
  const logged = () => logs.splice(0).map((line) => line.slice(line.indexOf('incident=')).trim());
  for (let index = 0; index < 1000; index++) monitoring.onIncident('tls_handshake_failed', { cause: index });
  monitoring.onIncident('watcher_refused');
  monitoring.onIncident('bad_override');
  await pass(59_999);
  expect(logged()).toEqual([
    'incident="tls_handshake_failed" times=1 cause=0',
    'incident="watcher_refused" times=1',
  ]);
  await pass(1);
  expect(logged()).toEqual(['incident="tls_handshake_failed" times=999 cause=999']);
  await pass(600_000);
  expect(logged()).toEqual([]);
  monitoring.onIncident('tls_handshake_failed');
  expect(logged()).toEqual(['incident="tls_handshake_failed" times=1']);
  expect(await metrics()).toMatchObject({
    [total('tls_handshake_failed')]: 1001,
    [total('bad_override')]: 1,
  });
});

it.skipIf(!OPENSSL)('each kind of failed handshake is counted, and a TCP health check is not', async () => {
  const authority = createAuthority('mesh');
  const own = authority.issue('localhost');
  const tls = ['--tls-cert', own.cert, '--tls-key', own.key, '--tls-client-ca', authority.cert];
  const server = await serve({ limits, args: [...tls, '--tls-client-san', 'envoy'] });
  const address = { host: '127.0.0.1', port: portOf(server.grpc) };
  const closed = (socket) =>
    new Promise((resolve) =>
      socket
        .on('error', () => {})
        .on('close', resolve)
        .resume(),
    );
  const dial = (options) =>
    connectTls({ ...address, servername: 'localhost', ca: authority.pem.cert, ...options });
  const stranger = createAuthority('stranger');

  await closed(connectTcp(address).end());
  const welcome = dial(authority.issue('envoy').pem);
  await once(welcome, 'secureConnect');
  await closed(welcome.end());
  await closed(dial(stranger.issue('envoy').pem));
  await closed(dial(authority.issue('other').pem));
  await closed(dial({}));
  await closed(dial({ ca: stranger.pem.cert }));
  await closed(connectTcp(address).end('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n'));

  await eventually(async () => (await metricsOf(server))[total('tls_handshake_failed')] >= 5);
  expect((await metricsOf(server))[total('tls_handshake_failed')]).toBe(5);
  await server.stop();
  expect(server.stderr.match(/WARN .*handshake.*/g)).toEqual([expect.stringContaining('UNABLE_TO_VERIFY')]);
});

it('a watcher that is refused again and again is counted each time, and logged once', async () => {
  const { engine, room, monitoring, metrics, logs } = await monitored(limits);
  const options = { log: createLogger(), onIncident: monitoring.onIncident, maxWatchers: 1 };
  const { address } = await open('fast', { services: [turnsService(engine, room, options)] });
  for (const client of [connect(address), connect(address)]) {
    const unwatch = client.watch(() => {});
    onTestFinished(() => {
      unwatch();
      client.close();
    });
  }
  await eventually(async () => (await metrics())[total('watcher_refused')] >= 3);
  expect(logs).toEqual([expect.stringMatching(/WARN .*watcher.* watchers=1/)]);
});

const CROWDED = { domain: 'api', descriptors: [descriptor({ k: 'SECRET' })] };
const usages = [{ id: 'b', ...CROWDED.descriptors[0], elapsedMs: 0, allowed: 0, denied: 0 }];
const JOIN = {
  leases: (engine, client) =>
    engine.prefetch({ call: { ...CROWDED, cost: 1 }, client, reports: [{ sequence: 1 }] }),
  turns: (engine, client) => engine.book(CROWDED, { client, costs: [1], withinMs: 1000 }),
  slots: (engine, client) => engine.holdSlots(CROWDED, { client, holding: 0, wanting: 1 }),
  shares: (engine) =>
    new RlqsHub(engine).open({ send() {}, fail: expect.unreachable }).report({ domain: 'api', usages }),
};

it.each(Object.keys(JOIN))('a full roster of %s is counted, and logged once with its rule', async (kind) => {
  const { engine, metrics, logs } = await monitored(
    limitsOf({ key: 'k', max_concurrent: 1, ...perDay(1e6) }),
  );
  // Callers that are not proxies take one place among the shares.
  const places = MAX_MEMBERS - Number(kind === 'shares');
  for (let index = 1; index < places; index++) await JOIN[kind](engine, `client-${index}`);
  expect([(await metrics())[total('roster_full')], logs]).toEqual([0, []]);
  for (const client of ['last', 'left-out']) await JOIN[kind](engine, client);
  expect((await metrics())[total('roster_full')]).toBe(2);
  expect(logs).toEqual([
    expect.stringMatching(/WARN .* incident="roster_full" times=1 domain="api" rule="k"\n$/),
  ]);
});

it('--max-metric-values raises the cap on values, and reaching it is logged without the value', async () => {
  const server = await serve({ limits, args: ['--max-metric-values', 600] });
  const client = connect(server.grpc);
  for (let batch = 0; batch < 61; batch++)
    await client.decide(
      callOf('api', ...Array.from({ length: 10 }, (_, index) => descriptor({ user: `u${batch}-${index}` }))),
    );
  client.close();
  const metrics = await metricsOf(server);
  expect(Object.keys(metrics).filter((series) => /total_hits.*user_u/.test(series))).toHaveLength(600);
  expect(metrics[total('metric_values_full')]).toBe(10);
  await server.stop();
  expect(server.stderr.match(/WARN .*/g)).toEqual([
    expect.stringMatching(/--max-metric-values.* rule="user" cap=600$/),
  ]);
});
