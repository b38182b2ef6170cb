import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { limitFile, scratchFolder } from '../../rules/scratch-folder.js';
import { ON_LOOPBACK, postJson } from '../../support/drop-in.mjs';
import { eventually, start } from '../../support/processes.mjs';
import { settingsOf } from '../../support/settings.js';
import { CLI, listening } from '../../support/tokenwell.mjs';

const NAMES = [
  'config.yaml',
  'config.api.yaml',
  'config.d/a',
  'config/b.yaml',
  'config/.c.yaml',
  'other.yaml',
];

async function serveFolder(env) {
  const root = scratchFolder(Object.fromEntries(NAMES.map((name) => [`sub/${name}`, limitFile(name, 0)])));
  const variables = { ...ON_LOOPBACK, RUNTIME_ROOT: root, RUNTIME_SUBDIRECTORY: 'sub', ...env };
  const server = await listening(start(process.execPath, [CLI, 'serve'], { env: variables }));
  const limits = async (domain) => (await postJson(server, domain, [{ k: 'v' }])).status === 429;
  const loaded = await Promise.all(NAMES.map(limits));
  return { server, root, limits, loaded: NAMES.filter((_, index) => loaded[index]) };
}

test('watching the root, it loads all that the reference does, and notices a new namesake', async () => {
  const { root, limits, loaded } = await serveFolder({});
  expect(loaded).toEqual(NAMES.slice(0, -1));
  writeFileSync(join(root, 'sub/config.new.yaml'), limitFile('new', 0));
  await eventually(() => limits('new'));
});

test('otherwise it keeps to the folder, and says which hidden files it leaves', async () => {
  const { server, loaded } = await serveFolder({
    RUNTIME_WATCH_ROOT: 'false',
    RUNTIME_IGNOREDOTFILES: 'true',
  });
  expect(loaded).toEqual(['config/b.yaml']);
  await server.until(() => server.stderr.includes('.c.yaml: skipped: it is hidden'));
});

test.each([':18000', 'passthrough:///localhost:18000'])('the xDS server may be given as %s', (url) => {
  const env = {
    CONFIG_TYPE: 'GRPC_XDS_SOTW',
    CONFIG_GRPC_XDS_SERVER_URL: url,
    CONFIG_GRPC_XDS_NODE_METADATA: 'odd,a=b',
  };
  expect(settingsOf(env).limits).toMatchObject({ address: 'localhost:18000', nodeMetadata: { a: 'b' } });
});
