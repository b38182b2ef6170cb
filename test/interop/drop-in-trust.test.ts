// Every place where envoyproxy/ratelimit trusts a certificate, with authorities laid out as cert-manager does.
import { once } from 'node:events';
import { createSecureServer } from 'node:http2';
import { dirname } from 'node:path';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { createAuthority, OPENSSL } from '../support/certificates.mjs';
import { postJson, serveDropIn } from '../support/drop-in.mjs';
import { awayFromEdge, eventually, freePort, tempFile } from '../support/processes.mjs';
import { REDIS, startRedis } from '../support/redis.mjs';
import { callOf, connect, descriptor } from '../support/rls-client.js';
import { startXds, XDS_SERVER } from '../support/xds.mjs';

const limits = 'domain: d\ndescriptors: [{ key: user, rate_limit: { unit: day, requests_per_unit: 100 } }]';
const remainingFor = (server, user) =>
  eventually(async () => (await postJson(server, 'd', [{ user }])).statuses[0].limitRemaining);

describe.skipIf(!OPENSSL || !REDIS)('under --drop-in', () => {
  let root;
  let intermediate;
  let stranger;
  let local;
  let redis;
  let tlsRedis;
  /** Not named by its hash, as OpenSSL would need. */
  const folderWith = ({ pem }) => dirname(tempFile('company.pem', pem.cert));

  beforeAll(async () => {
    await awayFromEdge(86_400_000, 60_000);
    root = createAuthority('root');
    intermediate = root.delegate('intermediate');
    stranger = createAuthority('stranger');
    local = intermediate.issue('localhost', 'DNS:localhost,IP:127.0.0.1');
    const port = await freePort();
    const files = ['--tls-cert-file', local.cert, '--tls-key-file', local.key];
    redis = await startRedis({ args: ['--tls-port', port, ...files, '--tls-auth-clients', 'no'] });
    tlsRedis = { address: `127.0.0.1:${port}` };
  });

  test("a client's authority may be an intermediate, and its name a wildcard before one label", async () => {
    const forServers = root.delegate('for servers', '-addext', 'extendedKeyUsage=serverAuth');
    const env = {
      GRPC_SERVER_USE_TLS: 'true',
      GRPC_SERVER_TLS_CERT: local.cert,
      GRPC_SERVER_TLS_KEY: local.key,
      GRPC_CLIENT_TLS_CACERT: tempFile('ca.crt', `${forServers.pem.cert}${intermediate.pem.cert}`),
      GRPC_CLIENT_TLS_SAN: 'envoy.ns',
      SSL_CERT_DIR: folderWith(stranger),
    };
    const server = await serveDropIn({ redis, limits, env });
    await remainingFor(server, 'ready');
    const getsIn = async (authority, names) => {
      const tls = {
        ca: intermediate.pem.cert,
        serverName: 'localhost',
        ...authority.issue('envoy', names).pem,
      };
      const client = connect(server.grpc, { tls });
      onTestFinished(client.close);
      return client.decide(callOf('d', descriptor({ user: 'client' }))).then(Boolean, () => false);
    };
    for (const names of ['DNS:envoy.ns', 'DNS:*.ns', 'DNS:a.test,DNS:*.NS'])
      expect(await getsIn(intermediate, names), names).toBe(true);
    for (const names of ['DNS:*.other', 'DNS:*.envoy.ns', 'DNS:*', 'DNS:ns', 'DNS:*.*'])
      expect(await getsIn(intermediate, names), names).toBe(false);
    for (const authority of [root, root.delegate('sibling'), forServers, stranger])
      expect(await getsIn(authority, 'DNS:envoy.ns')).toBe(false);
  });

  test.each([
    ['an intermediate in its own file', () => ({ REDIS_TLS_CACERT: intermediate.cert })],
    ['SSL_CERT_DIR', () => ({ SSL_CERT_DIR: `${folderWith(stranger)}:${folderWith(intermediate)}` })],
    [
      'SSL_CERT_FILE, beside a file',
      () => ({ SSL_CERT_FILE: intermediate.cert, REDIS_TLS_CACERT: stranger.cert }),
    ],
    [
      'NODE_EXTRA_CA_CERTS, with --store',
      () => ({ NODE_EXTRA_CA_CERTS: intermediate.cert, TOKENWELL_STORE: `rediss://${tlsRedis.address}` }),
    ],
  ])('Redis is trusted through %s', async (user, variables) => {
    const server = await serveDropIn({ redis: tlsRedis, limits, env: { REDIS_TLS: 'true', ...variables() } });
    expect(await remainingFor(server, user)).toBe(99);
  });

  test("a Redis whose name is not checked needs the operator's own authority", async () => {
    const env = {
      REDIS_TLS: 'true',
      REDIS_TLS_SKIP_HOSTNAME_VERIFICATION: 'true',
      REDIS_TLS_CACERT: stranger.cert,
      SSL_CERT_FILE: intermediate.cert,
    };
    const server = await serveDropIn({ redis: tlsRedis, limits, env });
    await server.until(() => server.stderr.includes('certificate'));
    expect((await postJson(server, 'd', [{ user: 'a' }])).status).toBe(503);
  });

  test.skipIf(!XDS_SERVER).each([
    ['an intermediate in its own file', () => ({ CONFIG_GRPC_XDS_SERVER_TLS_CACERT: intermediate.cert })],
    ['SSL_CERT_DIR', () => ({ SSL_CERT_DIR: folderWith(intermediate) })],
  ])('an xDS server is trusted through %s', async (name, variables) => {
    const xds = await startXds({ tls: { cert: local.cert, key: local.key, ca: intermediate.cert } });
    const descriptors = [{ key: 'user', rateLimit: { unit: 'DAY', requestsPerUnit: 7 } }];
    xds.publish('1', { name: 'main', domain: 'd', descriptors });
    const env = {
      CONFIG_TYPE: 'GRPC_XDS_SOTW',
      CONFIG_GRPC_XDS_SERVER_URL: `localhost:${xds.port}`,
      CONFIG_GRPC_XDS_SERVER_USE_TLS: 'true',
      CONFIG_GRPC_XDS_CLIENT_TLS_CERT: local.cert,
      CONFIG_GRPC_XDS_CLIENT_TLS_KEY: local.key,
    };
    const server = await serveDropIn({ redis, env: { ...env, ...variables() } });
    expect(await remainingFor(server, `xDS ${name}`)).toBe(6);
  });

  test.each([
    ['http', () => ({ SSL_CERT_DIR: folderWith(intermediate) })],
    ['grpc', () => ({ OTEL_EXPORTER_OTLP_CERTIFICATE: intermediate.cert })],
  ])(
    'a collector of traces over %s is trusted, and a sampling rate of 100 means all',
    async (protocol, variables) => {
      const paths = [];
      const collector = createSecureServer({ ...local.pem, allowHTTP1: true }, (request, response) => {
        paths.push(request.url);
        request.resume().on('end', () => response.end());
      });
      await once(collector.listen(0, '127.0.0.1'), 'listening');
      onTestFinished(() => void collector.close());
      const env = {
        TRACING_ENABLED: 'true',
        TRACING_SAMPLING_RATE: '100',
        TRACING_EXPORTER_PROTOCOL: protocol,
        OTEL_EXPORTER_OTLP_ENDPOINT: `https://localhost:${collector.address().port}`,
        OTEL_BSP_SCHEDULE_DELAY: '10',
      };
      const server = await serveDropIn({ redis, limits, env: { ...env, ...variables() } });
      await remainingFor(server, protocol);
      expect(await eventually(() => paths[0])).toMatch(
        protocol === 'http' ? '/v1/traces' : 'TraceService/Export',
      );
    },
  );
});
