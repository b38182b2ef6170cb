import { execFileSync } from 'node:child_process';
import { hash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { accepts, freePort, start } from './processes.mjs';
import { fetchOnce, unlessMissing } from './tools.mjs';

const SOURCE = join(import.meta.dirname, 'xds-server');
const version = hash(
  'sha256',
  ['main.go', 'go.mod'].map((name) => readFileSync(join(SOURCE, name))).join(''),
);

export const XDS_SERVER = unlessMissing('the xDS server', () => {
  const build = (dir) => execFileSync('go', ['build', '-o', dir, '.'], { cwd: SOURCE, stdio: 'pipe' });
  return join(fetchOnce(`xds-server-${version.slice(0, 8)}`, build), 'xds-server');
});

/** A management server on go-control-plane. `tls` has the paths `cert`, `key` and `ca`. */
export async function startXds({ port, tls = {} } = {}) {
  port ??= await freePort();
  const flags = Object.entries({ port, ...tls }).map(([name, value]) => `-${name}=${value}`);
  const server = start(XDS_SERVER, flags);
  await server.until(() => accepts(port));
  return Object.assign(server, {
    port,
    address: `127.0.0.1:${port}`,
    publish: (version, ...configs) => server.child.stdin.write(`${JSON.stringify({ version, configs })}\n`),
    /** The headers of each stream and each request, in order. */
    received: () => server.stdout.split('\n').slice(0, -1).map(JSON.parse),
  });
}
