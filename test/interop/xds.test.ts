import { beforeAll, describe, expect, test } from 'vitest';
import { createAuthority, OPENSSL } from '../support/certificates.mjs';
import { healthOf, ON_LOOPBACK, postJson } from '../support/drop-in.mjs';
import { awayFromEdge, eventually, start } from '../support/processes.mjs';
import { CLI, listening } from '../support/tokenwell.mjs';
import { startXds, XDS_SERVER } from '../support/xds.mjs';

const config = (requestsPerUnit, unit = 'DAY') => ({
  name: 'main',
  domain: 'd',
  descriptors: [{ key: 'user', rateLimit: { unit, requestsPerUnit } }],
});

function follow(xds, env = {}) {
  const variables = {
    ...ON_LOOPBACK,
    CONFIG_TYPE: 'GRPC_XDS_SOTW',
    CONFIG_GRPC_XDS_SERVER_URL: xds.address,
    CONFIG_GRPC_XDS_SERVER_CONNECT_RETRY_INTERVAL: '100ms',
    XDS_CLIENT_BACKOFF_INITIAL_INTERVAL: '100ms',
  };
  return start(process.execPath, [CLI, 'serve'], { env: { ...variables, ...env } });
}

const statusOf = async (server) => (await postJson(server, 'd', [{ user: 'ada' }])).statuses[0];
const acknowledged = (xds, version) =>
  xds.until(() => xds.received().find((request) => request.version === version && !request.error));

describe.skipIf(!XDS_SERVER)('limits from a go-control-plane server', () => {
  beforeAll(() => awayFromEdge(86_400_000, 60_000));

  test('are acknowledged, refused when bad, and fetched again after a restart', async () => {
    const xds = await startXds();
    const server = follow(xds, {
      CONFIG_GRPC_XDS_NODE_ID: 'replica-1',
      CONFIG_GRPC_XDS_NODE_METADATA: 'zone=a,expr=x=y',
      CONFIG_GRPC_XDS_CLIENT_ADDITIONAL_HEADERS: 'Authorization:Bearer abc,x-team:edge',
    });
    await xds.until(() => xds.received().length === 2);
    expect(xds.received()).toMatchObject([
      { headers: { authorization: ['Bearer abc'], 'x-team': ['edge'] } },
      { node: 'replica-1', metadata: { zone: 'a', expr: 'x=y' }, version: '' },
    ]);
    expect(server.stdout).toBe('');

    xds.publish('1', config(10));
    await listening(server);
    await acknowledged(xds, '1');
    expect((await statusOf(server)).limitRemaining).toBe(9);

    xds.publish('2', config(20, 'UNKNOWN'));
    const refusals = () => xds.received().filter(({ error }) => error);
    await xds.until(() => refusals().length > 0);
    const sinceMs = Date.now();
    expect(refusals()[0]).toMatchObject({
      version: '1',
      error: expect.stringContaining('resource main > user: a limit needs a "unit"'),
    });
    expect((await statusOf(server)).limitRemaining).toBe(8);

    xds.publish('3', config(30));
    await acknowledged(xds, '3');
    expect((await statusOf(server)).limitRemaining).toBe(27);
    expect(refusals().length).toBeLessThan(5 + (Date.now() - sinceMs) / 1000);
    expect(server.stderr.match(/were not reloaded/g)).toHaveLength(1);

    await xds.stop();
    await server.until(() => server.stderr.includes('cannot get limits from the xDS server'));
    expect((await statusOf(server)).limitRemaining).toBe(26);
    const restarted = await startXds({ port: xds.port });
    restarted.publish('3', config(40));
    await acknowledged(restarted, '3');
    expect((await statusOf(server)).limitRemaining).toBe(35);

    restarted.publish('4');
    await acknowledged(restarted, '4');
    expect(await statusOf(server)).toEqual({ code: 'OK' });
    expect(await server.stop()).toBe(0);
  });

  test('are acknowledged without a rebuild when nothing has changed', async () => {
    const xds = await startXds();
    const others = ['a', 'b', 'c'].map((name) => ({ ...config(1), name, domain: name }));
    xds.publish('0', config(10), ...others);
    const server = await listening(follow(xds));
    for (const version of ['1', '2', '3', '4']) {
      xds.publish(version, config(version === '4' ? 20 : 10), ...others);
      await acknowledged(xds, version);
    }
    expect((await statusOf(server)).limitRemaining).toBe(19);
    expect(await (await fetch(`http://${server.debug}/stats`)).text()).toContain('config_load_success: 2\n');
  });

  test('carry every field that a config can', async () => {
    const xds = await startXds();
    const none = { unit: 'WEEK' };
    const descriptors = [
      { key: 'a', value: 'é', descriptors: [{ key: 'b', rateLimit: { ...none, name: 'nested' } }] },
      {
        key: 'new',
        rateLimit: { unit: 'YEAR', requestsPerUnit: 5, replaces: [{ name: 'nested' }] },
        metadata: { x: [1] },
      },
      { key: 'free', rateLimit: { unlimited: true } },
      { key: 'shadow', rateLimit: none, shadowMode: true, detailedMetric: true },
      { key: 'quota', rateLimit: none, quotaMode: true },
      { key: 'spare', rateLimit: { ...none, requestsPerUnit: 5 }, quotaMode: true },
    ];
    xds.publish('1', { name: 'all', domain: 'd', descriptors });
    const server = await listening(follow(xds, { RESPONSE_DYNAMIC_METADATA: 'true' }));
    const call = (...sent) => postJson(server, 'd', sent);
    const nested = { a: 'é', b: '1' };
    expect(await call(nested)).toMatchObject({
      status: 429,
      statuses: [{ currentLimit: { name: 'nested', unit: 'WEEK' } }],
    });
    expect(await call(nested, { new: '1' })).toMatchObject({
      status: 200,
      dynamicMetadata: { metadata: { x: [1] } },
    });
    expect(await call({ free: '1' }, { shadow: '1' })).toMatchObject({
      status: 200,
      statuses: [{ limitRemaining: 2 ** 32 - 1 }, { currentLimit: { unit: 'WEEK' } }],
    });
    expect((await call({ quota: '1' })).status).toBe(429);
    expect((await call({ quota: '1' }, { spare: '1' })).status).toBe(200);
  });

  test('a server that is still waiting for them stops on SIGTERM', async () => {
    const xds = await startXds();
    const server = follow(xds);
    await xds.until(() => xds.received().length === 2);
    expect(await server.stop()).toBe(0);
  });

  test.skipIf(!OPENSSL)('come over mutual TLS, and until they do calls fail instead of passing', async () => {
    const authority = createAuthority('gateway');
    const { cert, key } = authority.issue('gateway.test');
    const xds = await startXds({ tls: { cert, key, ca: authority.cert } });
    const client = authority.issue('limits.test');
    const env = {
      FORCE_START_WITHOUT_INITIAL_CONFIG: 'true',
      HEALTHY_WITH_AT_LEAST_ONE_CONFIG_LOADED: 'true',
      CONFIG_GRPC_XDS_SERVER_USE_TLS: 'true',
      CONFIG_GRPC_XDS_SERVER_TLS_CACERT: authority.cert,
      CONFIG_GRPC_XDS_SERVER_TLS_SAN: 'gateway.test',
      CONFIG_GRPC_XDS_CLIENT_TLS_CERT: client.cert,
      CONFIG_GRPC_XDS_CLIENT_TLS_KEY: client.key,
    };
    const [server, misled] = await Promise.all([
      listening(follow(xds, env)),
      listening(follow(xds, { ...env, CONFIG_GRPC_XDS_SERVER_TLS_SAN: 'other.test' })),
    ]);
    expect(await healthOf(server)).toBe('500 no domain has limits');
    expect(await postJson(server, 'd', [{ user: 'ada' }])).toMatchObject({
      status: 503,
      text: 'no limits have been loaded yet\n',
    });

    xds.publish('1', config(10));
    await eventually(async () => (await healthOf(server)) === '200 OK');
    expect((await statusOf(server)).limitRemaining).toBe(9);
    await misled.until(() => misled.stderr.includes('other.test'));
    expect(await healthOf(misled)).toBe('500 no domain has limits');
  });
});
