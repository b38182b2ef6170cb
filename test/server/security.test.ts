import { once } from 'node:events';
import { copyFileSync, writeFileSync } from 'node:fs';
import http2 from 'node:http2';
import { connect as connectTcp } from 'node:net';
import { beforeAll, describe, expect, test } from 'vitest';
import { adminMethods } from '../../src/wire/admin-messages.js';
import { targetToMessage } from '../../src/wire/own-service.js';
import { turnsMethods } from '../../src/wire/turns-messages.js';
import { createAuthority, OPENSSL } from '../support/certificates.mjs';
import { healthOf, postJson } from '../support/drop-in.mjs';
import { awayFromEdge, eventually, run, tempFile } from '../support/processes.mjs';
import { callOf, connect, descriptor } from '../support/rls-client.js';
import { portOf, serve, tokenwell } from '../support/tokenwell.mjs';
import { findTool } from '../support/tools.mjs';

const GRPCURL = findTool('grpcurl');
const limits = 'domain: d\ndescriptors: [{ key: user, rate_limit: { unit: day, requests_per_unit: 100 } }]';
const callFor = (user) => callOf('d', descriptor({ user }));

beforeAll(() => awayFromEdge(86_400_000, 60_000));

/** What remains after one call on a new connection, or the error's code. */
async function attempt(server, options, user) {
  const client = connect(server.grpc, options);
  const outcome = await client.decide(callFor(user)).then(
    ({ statuses }) => statuses[0].remaining,
    ({ code }) => code,
  );
  client.close();
  return outcome;
}

describe('with a bearer token', () => {
  let server: Awaited<ReturnType<typeof serve>>;
  beforeAll(async () => {
    server = await serve({ limits, env: { TOKENWELL_TOKEN: 's3cret\n' } });
  });

  test.each([undefined, 'wrong'])('every gRPC method refuses the token %s', async (token) => {
    const { connection, close } = connect(server.grpc, { token });
    const request = targetToMessage(callFor('a'));
    for (const method of Object.values({ ...turnsMethods(), ...adminMethods() })) {
      const call = method.responseStream
        ? once(connection.stream(method, {}), 'data')
        : connection.call(method, request);
      await expect(call, method.path).rejects.toThrow(/bearer token/);
    }
    close();
    expect(await attempt(server, { token }, 'a')).toBe('UNAUTHENTICATED');
  });

  test('refused calls spend nothing, on gRPC or /json', async () => {
    for (const headers of [{}, { authorization: 'Bearer wrong' }]) {
      const refused = await postJson(server, 'd', [{ user: 'b' }], headers);
      expect([refused.status, refused.headers.get('www-authenticate')]).toEqual([401, 'Bearer']);
    }
    await attempt(server, { token: 'wrong' }, 'b');
    expect(await attempt(server, { token: 's3cret' }, 'b')).toBe(99);
    const { statuses } = await postJson(server, 'd', [{ user: 'b' }], { authorization: 'Bearer s3cret' });
    expect(statuses[0].limitRemaining).toBe(98);
  });

  test.each(['/stats', '/metrics', '/rlconfig'])('the debug port gives %s only for it', async (path) => {
    const statusWith = async (headers) => (await fetch(`http://${server.debug}${path}`, { headers })).status;
    const attempts = [{}, { authorization: 'Bearer wrong' }, { authorization: 'Bearer s3cret' }];
    expect(await Promise.all(attempts.map(statusWith))).toEqual([401, 401, 200]);
  });

  test('reset needs it even from loopback', async () => {
    const args = ['reset', '--address', server.grpc, '--domain', 'd', 'user=c'];
    expect(await tokenwell(...args)).toMatchObject({ code: 1, stderr: expect.stringContaining('token') });
    expect((await tokenwell(...args, '--token', 's3cret')).stdout).toContain('100 of 100 left');
  });

  test.skipIf(!GRPCURL)('health and reflection stay open', async () => {
    expect(await healthOf(server)).toBe('200 OK');
    const grpcurl = async (...args) => (await run(GRPCURL, ['-plaintext', server.grpc, ...args])).stdout;
    expect(await grpcurl('grpc.health.v1.Health/Check')).toContain('"SERVING"');
    expect(await grpcurl('describe', 'tokenwell.v1.Admin')).toContain('rpc Reset');
  });
});

describe.each([[[]], [['--no-fast-path']]])('with no token, and the flags %j', (args) => {
  let server: Awaited<ReturnType<typeof serve>>;
  beforeAll(async () => {
    server = await serve({ limits, args });
  });

  async function resetStatus({ from, headers }) {
    const { path, requestSerialize } = adminMethods().Reset;
    const session = http2.connect(`http://${server.grpc}`, {
      createConnection: () =>
        connectTcp({ host: '127.0.0.1', port: portOf(server.grpc), localAddress: from }),
    });
    const message = requestSerialize(targetToMessage(callFor('e')));
    const stream = session.request({
      ':method': 'POST',
      ':path': path,
      'content-type': 'application/grpc',
      ...headers,
    });
    let status: string | undefined;
    const note = (fields) => {
      status ??= fields['grpc-status'];
    };
    stream.on('response', note).on('trailers', note).resume();
    await once(stream.end(Buffer.concat([Buffer.from([0, 0, 0, 0, message.length]), message])), 'close');
    session.close();
    return status;
  }

  test.runIf(process.platform === 'linux')(
    "reset is refused from a sidecar's address and for a web page",
    async () => {
      await attempt(server, {}, 'e');
      expect(await resetStatus({ from: '127.0.0.6' })).toBe('7');
      expect(await resetStatus({ headers: { origin: 'https://example.com' } })).toBe('7');
      expect(await attempt(server, {}, 'e')).toBe(98);
      expect(await resetStatus({})).toBe('0');
      expect(await attempt(server, {}, 'e')).toBe(99);
    },
  );

  test('a web page cannot use /json, where a refund would do what a reset does', async () => {
    expect((await postJson(server, 'd', [{ user: 'f' }], { origin: 'https://example.com' })).status).toBe(
      403,
    );
    expect(await attempt(server, {}, 'f')).toBe(99);
  });
});

describe.skipIf(!OPENSSL)('with TLS', () => {
  const [ours, theirs] = OPENSSL ? ['ours', 'theirs'].map(createAuthority) : [];
  const serverCertificate = (authority) => authority.issue('limits.test', 'DNS:limits.test,IP:127.0.0.1');
  const tls = (authority, client) => ({
    tls: { ca: authority.pem.cert, serverName: 'limits.test', ...client?.pem },
  });

  test('only a client with the right authority and name gets in', async () => {
    const { cert, key } = serverCertificate(ours);
    const env = {
      GRPC_SERVER_USE_TLS: 'true',
      GRPC_SERVER_TLS_CERT: cert,
      GRPC_SERVER_TLS_KEY: key,
      GRPC_CLIENT_TLS_CACERT: ours.cert,
      GRPC_CLIENT_TLS_SAN: 'envoy.test',
    };
    const server = await serve({ limits, env });
    const refused = [
      {},
      tls(ours),
      tls(ours, theirs.issue('envoy.test')),
      tls(ours, ours.issue('other.test')),
      tls(ours, ours.issue('envoy.test', 'DNS:other.test')),
    ];
    for (const options of refused) expect(await attempt(server, options, 'a')).toBe('UNAVAILABLE');
    const client = ours.issue('envoy.test');
    expect(await attempt(server, tls(ours, client), 'a')).toBe(99);

    const flags = [
      '--ca',
      ours.cert,
      '--cert',
      client.cert,
      '--key',
      client.key,
      '--server-name',
      'limits.test',
    ];
    const reset = await tokenwell('reset', '--address', server.grpc, '--domain', 'd', ...flags, 'user=a');
    expect(reset.stdout).toContain('100 of 100 left');
    expect(await server.stop()).toBe(0);
  });

  test('changed certificates apply without a restart, and broken ones do not', async () => {
    const { cert, key } = serverCertificate(ours);
    const ca = tempFile('ca.crt', ours.pem.cert);
    const server = await serve({
      limits,
      args: ['--tls-cert', cert, '--tls-key', key, '--tls-client-ca', ca],
    });
    const [oldClient, newClient] = [ours.issue('envoy.test'), theirs.issue('envoy.test')];
    const open = connect(server.grpc, tls(ours, oldClient));
    await open.decide(callFor('a'));

    const next = serverCertificate(theirs);
    copyFileSync(next.cert, cert);
    await server.until(() => /last good certificates stay.*does not match/.test(server.stderr));
    expect(await attempt(server, tls(ours, oldClient), 'a')).toBe(98);

    copyFileSync(next.key, key);
    writeFileSync(ca, theirs.pem.cert);
    await eventually(async () => (await attempt(server, tls(theirs, newClient), 'a')) === 97);
    expect(await attempt(server, tls(theirs, oldClient), 'a')).toBe('UNAVAILABLE');
    expect((await open.decide(callFor('a'))).statuses[0].remaining).toBe(96);
    open.close();
  });

  test('an empty authority file stops start-up', async () => {
    const { cert, key } = serverCertificate(ours);
    const args = ['--tls-cert', cert, '--tls-key', key, '--tls-client-ca', tempFile('ca.crt', '')];
    await expect(serve({ limits, args })).rejects.toThrow(/ca.crt as the clients' authority/);
  });
});
