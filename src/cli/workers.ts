import cluster, { type Worker } from 'node:cluster';
import { TokenwellError } from '../core/errors.js';
import type { RunningServer } from '../server/server.js';
import type { Logger } from '../telemetry/log.js';

const RESTART_DELAY_MS = 500;

type Addresses = RunningServer['addresses'];

/** In a worker: tells the primary that it is listening. */
export function reportListening(addresses: Addresses): void {
  process.send?.({ listening: addresses });
}

function fork(): Promise<Addresses> {
  return new Promise((resolve, reject) => {
    cluster
      .fork()
      .on('message', (message) => message?.listening && resolve(message.listening))
      .once('exit', () => reject(new TokenwellError('INVALID_CONFIG', 'a worker could not start')));
  });
}

/** Runs this command again in several processes that share its ports, and replaces any that dies. */
export async function startWorkers(count: number, log: Logger): Promise<RunningServer> {
  // One goes first, so that a mistake in the settings is reported once.
  const addresses = await fork();
  await Promise.all(Array.from({ length: count - 1 }, fork));

  let stopping = false;
  cluster.on('exit', (_worker, code, signal) => {
    if (stopping) return;
    log.error({ code, signal }, 'a worker died, and is being replaced');
    setTimeout(() => stopping || fork().catch(() => {}), RESTART_DELAY_MS);
  });
  const stopWorker = (worker: Worker | undefined) =>
    new Promise((resolve) =>
      worker && !worker.isDead() ? worker.once('exit', resolve).process.kill('SIGTERM') : resolve(0),
    );
  return {
    addresses,
    async stop() {
      stopping = true;
      await Promise.all(Object.values(cluster.workers ?? {}).map(stopWorker));
    },
  };
}
