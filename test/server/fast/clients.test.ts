import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { noCapsReached } from '../../../src/server/fast/limits.js';
import { encodeCall } from '../../../src/wire/call-codec.js';
import { PROTO_ROOT, SHOULD_RATE_LIMIT } from '../../../src/wire/protos.js';
import { decodeVerdict } from '../../../src/wire/verdict-decoder.js';
import { ENVOY, startEnvoy } from '../../support/envoy.mjs';
import { eventually, freePort, run, start, tempFile } from '../../support/processes.mjs';
import { callOf, descriptor } from '../../support/rls-client.js';
import { fetchOnce, findTool, ROOT, unlessMissing } from '../../support/tools.mjs';
import { engineHandler, held, open } from './listeners.js';
import { call, rawClient } from './raw-client.js';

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

test.skipIf(!H2SPEC)('h2spec passes in strict mode, with no case skipped', async () => {
  const { port, errors } = await open('fast');
  const { stdout } = await run(
    H2SPEC,
    ['--strict', '--host', '127.0.0.1', '--port', port, '--timeout', 20].map(String),
  );
  expect(stdout).toMatch(/(\d{3}) tests, \1 passed, 0 skipped, 0 failed/);
  expect(errors).toEqual([]);
});

test.skipIf(!GRPCURL)(
  'grpcurl calls with the proto files, and is told that there is no reflection',
  async () => {
    const { address } = await open('fast');
    const protos = ['-import-path', PROTO_ROOT, '-proto', 'envoy/service/ratelimit/v3/rls.proto'];
    const data = JSON.stringify({
      domain: 'demo',
      descriptors: [{ entries: [{ key: 'user', value: 'ada' }] }],
    });
    const { stdout } = await run(GRPCURL, [
      '-plaintext',
      ...protos,
      '-d',
      data,
      address,
      SHOULD_RATE_LIMIT.path.slice(1),
    ]);
    expect(JSON.parse(stdout)).toMatchObject({ overallCode: 'OK', statuses: [{ limitRemaining: 2 }] });
    expect((await run(GRPCURL, ['-plaintext', address, 'list'])).stderr).toContain(
      'does not support the reflection API',
    );
  },
);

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
  const envoy = await startEnvoy({ ports: { 8082: listener.port }, edit });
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
  const script = `
    import cluster from 'node:cluster';
    import { listenFast } from '${pathToFileURL(join(ROOT, 'dist/server/fast/fast-listener.js'))}';
    if (cluster.isPrimary) {
      const workers = [cluster.fork(), cluster.fork()];
      process.once('SIGTERM', () => workers.forEach((worker) => worker.send('stop')));
    } else {
      const handler = async () => Buffer.from(String(cluster.worker.id));
      const listener = await listenFast({ host: '127.0.0.1', port: ${port}, handler, log: console });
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
