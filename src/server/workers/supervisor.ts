import cluster, { type Worker } from 'node:cluster';
import { TokenwellError } from '../../base/errors.js';
import type { Logger } from '../../telemetry/log.js';
import type { RunningServer } from '../server.js';

const RESTART_DELAY_MS = 500;

type Addresses = RunningServer['addresses'];

/** In a worker: tells the primary that it is listening. */
export function reportListening(addresses: Addresses): void {
  process.send?.({ listening: addresses });
}

function fork(onDeath: (exit: { code: number; signal: string }) => void): Promise<Addresses> {
  return new Promise((resolve, reject) => {
    cluster
      .fork()
      .on('message', (message) => message?.listening && resolve(message.listening))
      // A message to a worker that has just died fails, and must not take the primary with it.
      .on('error', reject)
      .once('exit', (code, signal) => {
        reject(new TokenwellError('INVALID_CONFIG', 'a worker could not start'));
        onDeath({ code, signal });
      });
  });
}

/** Runs this command again in several processes that share its ports, and replaces any that dies. */
export async function startWorkers(count: number, log: Logger): Promise<RunningServer> {
  // Limits and metrics pass as bytes, which JSON would spell out a number at a time.
  cluster.setupPrimary({ serialization: 'advanced' });
  let replacing = false;
  const replace = (exit: object) => {
    if (!replacing) return;
    log.error(exit, 'a worker died, and is being replaced');
    setTimeout(() => replacing && fork(replace).catch(() => {}), RESTART_DELAY_MS);
  };
  // One goes first, so that a mistake in the settings is reported once.
  const addresses = await fork(replace);
  replacing = true;
  await Promise.all(Array.from({ length: count - 1 }, () => fork(replace)));

  const stopWorker = (worker: Worker | undefined) =>
    new Promise((resolve) =>
      worker && !worker.isDead() ? worker.once('exit', resolve).process.kill('SIGTERM') : resolve(0),
    );
  return {
    addresses,
    async stop() {
      replacing = false;
      await Promise.all(Object.values(cluster.workers ?? {}).map(stopWorker));
    },
  };
}
