import { once } from 'node:events';
import { createServer } from 'node:net';
import { beforeAll, describe, expect, test } from 'vitest';
import { describeConnectionFailure } from '../../src/wire/connection-failure.js';
import { createAuthority, OPENSSL } from '../support/certificates.mjs';
import { ON_LOOPBACK } from '../support/drop-in.mjs';
import { freePort, start } from '../support/processes.mjs';
import { callOf, connect, descriptor } from '../support/rls-client.js';
import { CLI, serve } from '../support/tokenwell.mjs';

async function failureOf(address, tls) {
  const client = connect(address, { tls });
  const { message } = await client.decide(callOf('demo', descriptor({ user: 'a' }))).catch((error) => error);
  client.close();
  return message.replace(`${address}: cannot connect: `, '');
}

describe.skipIf(!OPENSSL)('a call that cannot connect says why in a sentence', () => {
  let plain;
  let secure;
  let ca;
  beforeAll(async () => {
    const authority = createAuthority('ours');
    const { cert, key } = authority.issue('limits.test');
    ca = authority.pem.cert;
    [plain, secure] = await Promise.all([serve(), serve({ args: ['--tls-cert', cert, '--tls-key', key] })]);
  });

  test('for the wrong port', async () => {
    expect(await failureOf(`127.0.0.1:${await freePort()}`)).toBe(
      'nothing is listening there (ECONNREFUSED)',
    );
    expect(await failureOf(plain.http)).toBe('what listens there does not speak gRPC; is it an HTTP port?');
  });

  test('for a mismatch in TLS', async () => {
    expect(await failureOf(plain.grpc, { serverName: 'limits.test' })).toBe('that port does not speak TLS');
    expect(await failureOf(secure.grpc)).toMatch(/^the server closed the connection; it may need TLS/);
    expect(await failureOf(secure.grpc, { serverName: 'limits.test' })).toMatch(/^no trusted authority/);
    expect(await failureOf(secure.grpc, { ca, serverName: 'other.test' })).toMatch(
      /^Hostname.*DNS:limits\.test$/,
    );
  });
});

test('so does a server that cannot reach its xDS server', async () => {
  const address = `127.0.0.1:${await freePort()}`;
  const env = { ...ON_LOOPBACK, CONFIG_TYPE: 'GRPC_XDS_SOTW', CONFIG_GRPC_XDS_SERVER_URL: address };
  const server = start(process.execPath, [CLI, 'serve'], { env });
  await server.until(() => server.stderr.includes('trying again'));
  expect(server.stderr).toContain(
    `${address}: cannot connect: nothing is listening there (ECONNREFUSED); trying again`,
  );
});

test('a port that never answers is said not to', async () => {
  const silent = createServer((socket) => socket.on('error', () => {}).resume());
  await once(silent.listen(0, '127.0.0.1'), 'listening');
  const client = connect(`127.0.0.1:${silent.address().port}`, { timeoutMs: 50 });
  await expect(client.decide(callOf('demo', descriptor({ user: 'a' })))).rejects.toThrow(
    /: no answer came within [\d.]+ s$/,
  );
  client.close();
  silent.close();
});

test("a server's own words are kept", () => {
  expect(describeConnectionFailure('Redis: ECONNREFUSED')).toBe('Redis: ECONNREFUSED');
});
