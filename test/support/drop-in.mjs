// A server set up as envoyproxy/ratelimit would be, by variables alone.
import { mkdirSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { start, tempFolder } from './processes.mjs';
import { CLI, listening, PATIENT } from './tokenwell.mjs';

/** Replaces every drop-in default that would listen beyond loopback or send to another program. */
export const ON_LOOPBACK = {
  HOST: '127.0.0.1',
  GRPC_HOST: '127.0.0.1',
  DEBUG_HOST: '127.0.0.1',
  PORT: '0',
  GRPC_PORT: '0',
  DEBUG_PORT: '0',
  USE_STATSD: 'false',
};

let generation = 0;

/** Writes files as the kubelet does: into a hidden folder, and then one symlink is swapped. */
export function mountConfigMap(folder, files) {
  const hidden = `..${++generation}`;
  mkdirSync(join(folder, hidden), { recursive: true });
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, hidden, name), text);
  symlinkSync(hidden, join(folder, '..data_tmp'));
  renameSync(join(folder, '..data_tmp'), join(folder, '..data'));
  for (const name of Object.keys(files)) {
    symlinkSync(join('..data', name), join(folder, '..link'));
    renameSync(join(folder, '..link'), join(folder, name));
  }
}

/** The variables that point at a new folder holding these limits. */
export function runtimeFolder(limits) {
  const root = tempFolder();
  mountConfigMap(join(root, 'ratelimit/config'), limits === undefined ? {} : { 'config.yaml': limits });
  return { RUNTIME_ROOT: root, RUNTIME_SUBDIRECTORY: 'ratelimit' };
}

export function startDropIn({ redis, limits, env = {} }) {
  const variables = {
    ...ON_LOOPBACK,
    ...PATIENT,
    ...runtimeFolder(limits),
    REDIS_SOCKET_TYPE: 'tcp',
    REDIS_URL: redis.address,
  };
  return start(process.execPath, [CLI, 'serve', '--drop-in'], { env: { ...variables, ...env } });
}

export const serveDropIn = (options) => listening(startDropIn(options));

/** One call to /json. Each descriptor is `{ key: value }`. */
export async function postJson(server, domain, descriptors, headers = {}) {
  const listed = descriptors.map((fields) => ({
    entries: Object.entries(fields).map(([key, value]) => ({ key, value })),
  }));
  const body = JSON.stringify({ domain, descriptors: listed });
  const response = await fetch(`http://${server.http}/json`, { method: 'POST', body, headers });
  const text = await response.text();
  const isJson = response.headers.get('content-type') === 'application/json';
  return { status: response.status, headers: response.headers, text, ...(isJson && JSON.parse(text)) };
}

export async function healthOf(server) {
  const response = await fetch(`http://${server.http}/healthcheck`);
  return `${response.status} ${await response.text()}`;
}
