import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import http2 from 'node:http2';
import { connect } from 'node:net';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { systemClock } from '../../../src/base/clock.js';
import * as h2 from '../../../src/server/fast/frames.js';
import { listenGrpc } from '../../../src/server/grpc/listener.js';
import { Readiness } from '../../../src/server/readiness.js';
import { tempFile, tempFolder } from '../../support/processes.mjs';
import { cancel, frame, headersTo, rawClient } from '../../support/raw-client.js';
import { portOf, serve, tokenwell } from '../../support/tokenwell.mjs';

test('a Unix socket is taken over from a dead server, but not from a live one', async () => {
  const path = join(tempFolder(), 'rls.sock');
  const options = { env: { GRPC_UDS: path, TOKENWELL_GRPC_PORT: undefined } };
  const first = await serve(options);
  await expect(serve(options)).rejects.toThrow(`cannot listen for gRPC on unix:${path}`);
  await first.stop('SIGKILL');
  const second = await serve(options);
  expect(second.grpc).toBe(`unix:${path}`);
  const reset = await tokenwell('reset', '--address', second.grpc, '--domain', 'demo', 'user=ada');
  expect(reset.stdout).toContain('5 of 5 left');
  expect(await second.stop()).toBe(0);
  expect(existsSync(path)).toBe(false);
});

test('a file in the place of the socket is left alone', async () => {
  const path = tempFile('notes', 'mine');
  await expect(serve({ args: ['--grpc-socket', path] })).rejects.toThrow('cannot listen for gRPC');
  expect(readFileSync(path, 'utf8')).toBe('mine');
});

test('a connection is asked to leave at its greatest age, and a port in use is named', async () => {
  const server = await serve({ env: { GRPC_MAX_CONNECTION_AGE: '300ms' } });
  const session = http2.connect(`http://${server.grpc}`);
  const [code, , reason] = await once(session, 'goaway');
  session.destroy();
  expect([code, String(reason)]).toEqual([0, 'max_age']);
  await expect(serve({ args: ['--http-port', portOf(server.http)] })).rejects.toThrow(
    `cannot listen for HTTP on ${server.http}`,
  );
});

test('a peer that never hangs up does not hold up shutdown', async () => {
  const address = { host: '127.0.0.1', port: 0 };
  const listener = await listenGrpc({
    address,
    fastPath: true,
    services: [],
    readiness: new Readiness(),
    clock: systemClock,
  });
  const peer = connect({ ...address, port: portOf(listener.address), allowHalfOpen: true });
  await once(peer, 'readable');
  await expect(listener.close(50)).resolves.toBeUndefined();
  peer.destroy();
});

test.each([[[]], [['--no-fast-path']]])(
  'with %j, a request that is cancelled or broken as it arrives stops nothing',
  async (args) => {
    const server = await serve({ args });
    const paths = ['/no.Such/Method', '/grpc.health.v1.Health/Nothing', '/grpc.health.v1.Health/Watch'];
    for (const path of paths) {
      for (const last of [cancel(1), frame(h2.PING, 0, 0, Buffer.of(1))]) {
        const client = await rawClient({ port: portOf(server.grpc) });
        client.socket.end(Buffer.concat([headersTo(path, 1), last]));
        await client.closed;
      }
    }
    expect((await tokenwell('call', '--address', server.grpc, '--domain', 'demo', 'user=ada')).code).toBe(0);
    expect(await server.stop()).toBe(0);
  },
);
