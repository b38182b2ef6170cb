// The servers under test. Each has a process and a Redis of its own.
import { join } from 'node:path';
import { accepts, eventually, freePort, start, tempFolder } from '../support/processes.mjs';
import { CLI, FREE_PORTS, listening } from '../support/tokenwell.mjs';
import { checkSmallLimit } from './checks.mjs';
import { pin } from './cpu.mjs';
import { writeLimits } from './workloads.mjs';

const startPinned = (cores, command, options) => start('taskset', ['-c', cores, ...command], options);

function tokenwell(listener, store) {
  return {
    name: `${listener}-${store}`,
    own: true,
    needsRedis: store === 'redis',
    async launch({ cores, limits, redis, args = [], nodeArgs = [] }) {
      const flags = ['--config', limits, '--store', redis?.url ?? 'memory', ...args];
      if (listener === 'fast') flags.push('--fast-port', '0');
      const env = { ...process.env, ...FREE_PORTS };
      const started = await listening(
        startPinned(cores, [process.execPath, ...nodeArgs, CLI, 'serve', ...flags], { env }),
      );
      return { started, address: started[listener] };
    },
  };
}

async function onPort(cores, commandFor) {
  const port = await freePort();
  const started = startPinned(cores, await commandFor(port));
  await started.until(() => accepts(port));
  return { started, address: `127.0.0.1:${port}` };
}

export const BUILT_IN = [
  tokenwell('fast', 'memory'),
  tokenwell('fast', 'redis'),
  tokenwell('grpc', 'memory'),
  tokenwell('grpc', 'redis'),
  {
    name: 'bare-grpc',
    launch: ({ cores }) =>
      onPort(cores, (port) => [process.execPath, join(import.meta.dirname, 'bare-grpc.mjs'), port]),
  },
];

/** From NAME=HOST:PORT or NAME=COMMAND. */
export function peer(option) {
  const [, name, target] = /^([^=]+)=(.+)$/s.exec(option) ?? [];
  if (!target) throw new Error(`--peer takes NAME=HOST:PORT or NAME=COMMAND, not ${option}`);
  if (/^\S+:\d+$/.test(target)) return { name, launch: () => ({ address: target }) };
  if (!target.includes('{port}')) throw new Error(`the command of ${name} must listen on {port}`);
  return {
    name,
    needsRedis: target.includes('{redis_'),
    launch: ({ cores, limits, redis }) =>
      onPort(cores, async (port) => {
        const values = { port, limits, redis_url: redis?.url, redis_address: redis?.address };
        let command = target.replace(/\{(\w+)\}/g, (whole, key) => values[key] ?? whole);
        while (command.includes('{spare_port}')) command = command.replace('{spare_port}', await freePort());
        return ['sh', '-c', `exec env ${command}`];
      }),
  };
}

/** Starts a server on `cores`, and sees that it enforces the limits. `pids` is empty for an address. */
export async function startServer(spec, { services, ...options }) {
  const redis = spec.needsRedis ? await (await import('../support/redis.mjs')).startRedis() : undefined;
  if (redis) pin(redis.child.pid, options.cores);
  const limits = writeLimits(tempFolder(), services);
  const { started, address } = await spec.launch({ ...options, limits, redis });
  const processes = [started, redis].filter(Boolean);
  const server = {
    ...spec,
    address,
    started,
    pids: processes.map(({ child }) => child.pid),
    stop: () => Promise.all(processes.map((running) => running.stop('SIGKILL'))),
  };
  // A port can open before the limits have loaded.
  await eventually(() => checkSmallLimit(server).then(() => true), 5000);
  return server;
}
