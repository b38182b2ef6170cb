// Under `--workers` the primary follows the limits for all, so a new worker starts from the last good ones.
import cluster, { type Worker } from 'node:cluster';
import type { Snapshot } from '../../rules/snapshot.js';
import type { LimitsSource } from '../follow-limits.js';

interface LimitsMessage {
  /** A worker says `wanted` once. It is told how things stand, and then of each change. */
  readonly limits?: 'wanted' | 'news';
  readonly snapshot?: Snapshot | undefined;
  readonly error?: string | undefined;
}

/** In the primary. Resolves once the workers may start. */
export function shareLimits(source: LimitsSource): ReturnType<LimitsSource> {
  const listening = new Set<Worker>();
  let standing: LimitsMessage = {};
  // With a callback, a worker that has just died is not thrown as an error.
  const tell = (worker: Worker, news: LimitsMessage) => worker.send({ ...news, limits: 'news' }, () => {});
  cluster.on('exit', (worker) => listening.delete(worker));
  cluster.on('message', (worker, message: LimitsMessage | undefined) => {
    if (message?.limits !== 'wanted') return;
    listening.add(worker);
    tell(worker, standing);
  });
  return source({
    async onLoad(snapshot) {
      standing = { snapshot };
      for (const worker of listening) tell(worker, standing);
    },
    onError(error) {
      standing = { ...standing, error };
      for (const worker of listening) tell(worker, { error });
    },
  });
}

/** In a worker. */
export const limitsFromPrimary: LimitsSource = (listener) =>
  new Promise((resolve, reject) => {
    let handled = Promise.resolve();
    const handle = async ({ snapshot, error }: LimitsMessage) => {
      if (snapshot) await listener.onLoad(snapshot);
      if (error !== undefined) listener.onError(error);
      resolve({ close: () => process.off('message', receive) });
    };
    const receive = (message: LimitsMessage | undefined) => {
      if (message?.limits === 'news') handled = handled.then(() => handle(message)).catch(reject);
    };
    process.on('message', receive).send?.({ limits: 'wanted' });
  });
