// The servers under test. Each has a process and a Redis of its own.
import { basename, dirname } from 'node:path';
import { createAuthority } from '../support/certificates.mjs';
import { ON_LOOPBACK } from '../support/drop-in.mjs';
import { accepts, eventually, freePort, start, tempFolder } from '../support/processes.mjs';
import { CLI, FREE_PORTS, listening } from '../support/tokenwell.mjs';
import { checkSmallLimit } from './checks.mjs';
import { pin } from './cpu.mjs';
import { writeLimits } from './workloads.mjs';

const startPinned = (cores, command, options) => start('taskset', ['-c', cores, ...command], options);

let certificates;

/** One authority, and what it issued to the servers and to the load. */
function mutualTls() {
  if (certificates) return certificates;
  const authority = createAuthority('bench');
  certificates = {
    authority,
    server: authority.issue('server', 'IP:127.0.0.1'),
    client: authority.issue('load'),
  };
  return certificates;
}

/** envoyproxy/ratelimit's variables for this set-up. */
function dropInVariables({ limits, redis, tls, xds }) {
  return {
    ...ON_LOOPBACK,
    RUNTIME_ROOT: dirname(limits),
    RUNTIME_APPDIRECTORY: basename(limits),
    RUNTIME_WATCH_ROOT: 'false',
    REDIS_SOCKET_TYPE: 'tcp',
    REDIS_TYPE: redis.nodes ? 'cluster' : 'single',
    REDIS_URL: (redis.nodes ?? [redis]).map(({ address }) => address).join(','),
    ...(xds && { CONFIG_TYPE: 'GRPC_XDS_SOTW', CONFIG_GRPC_XDS_SERVER_URL: xds.address }),
    ...(tls && {
      GRPC_SERVER_USE_TLS: 'true',
      GRPC_SERVER_TLS_CERT: tls.server.cert,
      GRPC_SERVER_TLS_KEY: tls.server.key,
      GRPC_CLIENT_TLS_CACERT: tls.authority.cert,
    }),
  };
}

function tokenwell(name, { store, flags = [], dropIn = false, overTls = false }) {
  return {
    name,
    own: true,
    needsRedis: store !== 'memory',
    onCluster: store === 'cluster',
    dropIn,
    overTls,
    async launch(setUp) {
      const { cores, limits, redis, args = [], nodeArgs = [] } = setUp;
      const given = dropIn ? ['--drop-in'] : ['--config', limits, '--store', redis?.url ?? 'memory'];
      const env = { ...process.env, ...FREE_PORTS, ...(dropIn && dropInVariables(setUp)) };
      const command = [process.execPath, ...nodeArgs, CLI, 'serve', ...given, ...flags, ...args];
      const started = await listening(startPinned(cores, command, { env }));
      return { started, address: started.grpc, metricsUrl: `http://${started.debug}/metrics` };
    },
  };
}

export const BUILT_IN = [
  tokenwell('memory', { store: 'memory' }),
  tokenwell('redis', { store: 'redis' }),
  tokenwell('drop-in', { store: 'redis', dropIn: true }),
  tokenwell('drop-in-mtls', { store: 'redis', dropIn: true, overTls: true }),
  tokenwell('cluster', { store: 'cluster' }),
  tokenwell('drop-in-cluster', { store: 'cluster', dropIn: true }),
  tokenwell('no-fast-path', { store: 'memory', flags: ['--no-fast-path'] }),
];

async function launchPeer(cores, port, command, env = {}) {
  const started = startPinned(cores, ['sh', '-c', `exec env ${command}`], {
    env: { ...process.env, ...env },
  });
  await started.until(() => accepts(port));
  return { started, address: `127.0.0.1:${port}` };
}

function named(option, forms) {
  const [, name, target] = /^([^=]+)=(.+)$/s.exec(option) ?? [];
  if (!target) throw new Error(`${forms}, not ${option}`);
  return { name, target };
}

/** From NAME=HOST:PORT or NAME=COMMAND. */
export function peer(option) {
  const { name, target } = named(option, '--peer takes NAME=HOST:PORT or NAME=COMMAND');
  if (/^\S+:\d+$/.test(target)) return { name, launch: () => ({ address: target }) };
  if (!target.includes('{port}')) throw new Error(`the command of ${name} must listen on {port}`);
  return {
    name,
    needsRedis: target.includes('{redis_'),
    async launch({ cores, limits, redis }) {
      const port = await freePort();
      const values = { port, limits, redis_url: redis?.url, redis_address: redis?.address };
      let command = target.replace(/\{(\w+)\}/g, (whole, key) => values[key] ?? whole);
      while (command.includes('{spare_port}')) command = command.replace('{spare_port}', await freePort());
      return launchPeer(cores, port, command);
    },
  };
}

/** From NAME=COMMAND, for a server that reads envoyproxy/ratelimit's variables: in the clear, over mutual TLS, and on a Cluster. */
export function dropInPeers(option) {
  const { name, target } = named(option, '--drop-in-peer takes NAME=COMMAND');
  return ['', '-mtls', '-cluster'].map((variant) => ({
    name: `${name}${variant}`,
    needsRedis: true,
    dropIn: true,
    overTls: variant === '-mtls',
    onCluster: variant === '-cluster',
    async launch(setUp) {
      const [port, metricsPort] = [await freePort(), await freePort()];
      const own = { GRPC_PORT: port, USE_PROMETHEUS: 'true', PROMETHEUS_ADDR: `127.0.0.1:${metricsPort}` };
      const launched = await launchPeer(setUp.cores, port, target, { ...dropInVariables(setUp), ...own });
      return { ...launched, metricsUrl: `http://127.0.0.1:${metricsPort}/metrics` };
    },
  }));
}

async function startStore({ onCluster }) {
  const { startCluster, startRedis } = await import('../support/redis.mjs');
  return onCluster ? startCluster() : startRedis();
}

/** Starts a server on `cores`, and sees that it enforces the limits. `pids` is empty for an address. */
export async function startServer(spec, { rules, ...options }) {
  const redis = spec.needsRedis ? await startStore(spec) : undefined;
  const nodes = redis ? (redis.nodes ?? [redis]) : [];
  for (const { child } of nodes) pin(child.pid, options.cores);
  const limits = writeLimits(tempFolder(), rules);
  const tls = spec.overTls ? mutualTls() : undefined;
  const launched = await spec.launch({ ...options, limits, redis, tls });
  const processes = [launched.started, ...nodes].filter(Boolean);
  const server = {
    ...spec,
    ...launched,
    limits,
    tls,
    pids: processes.map(({ child }) => child.pid),
    stop: () => Promise.all(processes.map((running) => running.stop('SIGKILL'))),
  };
  // A port can open before the limits have loaded.
  await eventually(() => checkSmallLimit(server).then(() => true), 15_000);
  return server;
}
