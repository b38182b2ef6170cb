// The built command, run as a user would run it.
import { join } from 'node:path';
import { run, start, tempFile } from './processes.mjs';
import { ROOT } from './tools.mjs';

export const CLI = join(ROOT, 'dist/cli/main.js');

/** So that servers can run side by side. A flag still beats these. */
export const FREE_PORTS = { TOKENWELL_GRPC_PORT: '0', TOKENWELL_HTTP_PORT: '0', TOKENWELL_DEBUG_PORT: '0' };

/** For tests that count exactly, which a late answer from Redis on a busy machine would spoil. */
export const PATIENT = { TOKENWELL_STORE_TIMEOUT_MS: '20000' };

export function tokenwell(...args) {
  return run(process.execPath, [CLI, ...args]);
}

/** Adds each listener's address to a started server, by name: `server.grpc` is "127.0.0.1:port". */
export async function listening(server) {
  const [, list] = await server.until(() => /Tokenwell is listening: (.*)\n/.exec(server.stdout));
  return Object.assign(server, Object.fromEntries(list.split(' ').map((item) => item.split('='))));
}

/** `limits` is the text of a limit file; without it the example limits are served. */
export async function serve({ limits, args = [], env = {}, cli = CLI } = {}) {
  const config = limits === undefined ? undefined : tempFile('limits.yaml', limits);
  const flags = [...(config ? ['--config', config] : []), ...args.map(String)];
  const environment = { ...process.env, ...FREE_PORTS, TOKENWELL_DRAIN_MS: '0', ...env };
  const server = start(process.execPath, [cli, 'serve', ...flags], { env: environment });
  return Object.assign(await listening(server), { config });
}

export function portOf(address) {
  return Number(address.split(':').at(-1));
}
