import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { noCapsReached } from '../../../src/server/fast/limits.js';
import { encodeCall } from '../../../src/wire/call-codec.js';
import { SHOULD_RATE_LIMIT } from '../../../src/wire/protos.js';
import { decodeVerdict } from '../../../src/wire/verdict-decoder.js';
import { createAuthority, OPENSSL } from '../../support/certificates.mjs';
import { ENVOY, startEnvoy } from '../../support/envoy.mjs';
import { engineHandler, held, open } from '../../support/listeners.js';
import { eventually, freePort, run, start, tempFile } from '../../support/processes.mjs';
import { call, rawClient } from '../../support/raw-client.js';
import { startRelay } from '../../support/relay.mjs';
import { callOf, descriptor } from '../../support/rls-client.js';
import { fetchOnce, findTool, ROOT, unlessMissing } from '../../support/tools.mjs';

const H2SPEC = findTool('h2spec');
const GRPCURL = findTool('grpcurl');
const GRPCIO = unlessMissing('grpcio', () =>
  fetchOnce('grpcio', (dir) =>
    execFileSync(
      'python3',
      ['-m', 'pip', 'install', '--quiet', '--only-binary=:all:', '--target', dir, 'grpcio==1.86.1'],
      { stdio: 'pipe' },
    ),
  ),
);

test.skipIf(!H2SPEC || !OPENSSL).each(['in the clear', 'over TLS'])(
  'h2spec passes in strict mode %s, with no case skipped',
  async (how) => {
    const tls = how === 'over TLS' ? createAuthority('test').issue('localhost') : undefined;
    const { port, errors } = await open('fast', { tls });
    const flags = ['--strict', '--host', '127.0.0.1', '--port', port, '--timeout', 20];
    const { stdout } = await run(H2SPEC, [...flags, ...(tls ? ['--tls', '--insecure'] : [])].map(String));
    expect(stdout).toMatch(/(\d{3}) tests, \1 passed, 0 skipped, 0 failed/);
    expect(errors).toEqual([]);
  },
);

test.skipIf(!GRPCURL)('grpcurl finds the method by reflection and calls it, on one connection', async () => {
  const relay = await startRelay((await open('fast')).port);
  const data = JSON.stringify({
    domain: 'demo',
    descriptors: [{ entries: [{ key: 'user', value: 'ada' }] }],
  });
  const { stdout } = await run(GRPCURL, [
    '-plaintext',
    '-d',
    data,
    relay.address,
    SHOULD_RATE_LIMIT.path.slice(1),
  ]);
  expect(JSON.parse(stdout)).toMatchObject({ overallCode: 'OK', statuses: [{ limitRemaining: 2 }] });
  expect(relay.connections).toBe(1);
});

const PYTHON_CLIENT = `
import grpc, sys
address, path, *files = sys.argv[1:]
ask = grpc.insecure_channel(address, [('grpc.enable_http_proxy', 0)]).unary_unary(path)
for file in files:
    print(ask(open(file, 'rb').read(), metadata=[('authorization', 'Bearer sesame')], timeout=30).hex())
try:
    ask(b'')
except grpc.RpcError as error:
    print(error.code().name, error.details())
`;

test.skipIf(!GRPCIO)("Python's grpcio gets verdicts, for a large request too, and failures", async () => {
  const { address } = await open('fast', { token: 'sesame' });
  const users = ['ada', 'ada', 'x'.repeat(1_000_000), 'ada', 'ada'];
  const files = users.map((user) => tempFile('request', encodeCall(callOf('demo', descriptor({ user })))));
  const env = { ...process.env, PYTHONPATH: GRPCIO };
  const { stdout, stderr } = await run(
    'python3',
    ['-c', PYTHON_CLIENT, address, SHOULD_RATE_LIMIT.path, ...files],
    { env },
  );
  const lines = stdout.trim().split('\n');
  expect(lines.pop(), stderr).toBe('UNAUTHENTICATED a bearer token is required');
  expect(lines.map((line) => decodeVerdict(Buffer.from(line, 'hex')).over)).toEqual([
    false,
    false,
    false,
    false,
    true,
  ]);
});

async function envoyBefore(listener, timeout) {
  const edit = (text) => text.replace('timeout: 1s', `timeout: ${timeout}`);
  const envoy = await startEnvoy({ ports: { 8081: listener.port }, edit });
  onTestFinished(() => envoy.stop('SIGKILL'));
  return async (user) => {
    const response = await fetch(envoy.url, { headers: { 'x-user': user } });
    await response.text();
    return response.status;
  };
}

test.skipIf(!ENVOY)("Envoy enforces a limit through it, whatever the size of a user's header", async () => {
  const get = await envoyBefore(await open('fast'), '30s');
  for (const user of ['ada', 'é'.repeat(90_000)]) {
    const statuses = await Promise.all(Array.from({ length: 10 }, () => get(user)));
    expect(statuses.sort()).toEqual([...Array(3).fill(200), ...Array(7).fill(429)]);
  }
});

test.skipIf(!ENVOY)('Envoy reaches no cap by cancelling call after call, and each is charged', async () => {
  const gate = held(engineHandler());
  const listener = await open('fast', { ...gate, limits: { resets: 5 } });
  const get = await envoyBefore(listener, '0.02s');
  await eventually(
    async () => (await Promise.all(Array.from({ length: 20 }, () => get('ada')))) && gate.started >= 100,
  );
  gate.release();
  await eventually(async () => (await get('ada')) === 429);
  await eventually(() => gate.finished === gate.started);
  expect(listener.counts().capsReached).toEqual(noCapsReached());
});

test.skipIf(!ENVOY)("Envoy's calls in flight are answered through a shutdown", async () => {
  const gate = held(engineHandler());
  const listener = await open('fast', gate);
  const get = await envoyBefore(listener, '30s');
  const statuses = Promise.all(Array.from({ length: 10 }, () => get('ada')));
  await eventually(() => gate.started === 10);
  setTimeout(gate.release, 100);
  await listener.close(600_000);
  expect((await statuses).filter((status) => status === 429)).toHaveLength(7);
});

test('workers of a cluster share the port, and each closes cleanly', async () => {
  const port = await freePort();
  const built = (file) => pathToFileURL(join(ROOT, 'dist', file));
  const script = `
    import cluster from 'node:cluster';
    import { systemClock as clock } from '${built('base/clock.js')}';
    import { listenGrpc } from '${built('server/grpc/listener.js')}';
    import { Readiness } from '${built('server/readiness.js')}';
    if (cluster.isPrimary) {
      const workers = [cluster.fork(), cluster.fork()];
      process.once('SIGTERM', () => workers.forEach((worker) => worker.send('stop')));
    } else {
      const handler = async () => Buffer.from(String(cluster.worker.id));
      const listener = await listenGrpc({
        address: { host: '127.0.0.1', port: ${port} },
        fastPath: true, handler, services: [], readiness: new Readiness(), clock, log: console,
      });
      process.once('message', () => listener.close(600000).then(() => cluster.worker.disconnect()));
      console.log('listening');
    }`;
  const server = start(process.execPath, [tempFile('cluster.mjs', script)]);
  await server.until(() => server.stdout === 'listening\nlistening\n');
  const workers = new Set();
  await eventually(async () => {
    const client = await rawClient({ port });
    client.send(call(1));
    workers.add((await client.answer(1)).text);
    client.socket.destroy();
    return workers.size === 2;
  });
  expect([await server.stop(), server.stderr]).toEqual([0, '']);
});
