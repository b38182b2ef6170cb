import cluster, { type Worker } from 'node:cluster';
import { randomUUID } from 'node:crypto';
import { TokenwellError } from '../../core/errors.js';
import type { Activity } from '../../telemetry/activity.js';
import { type Metric, mergeMetrics } from '../../telemetry/metric.js';

const ANSWER_WAIT_MS = 2000;
const GATHER_WAIT_MS = 5000;
/** For each metric, among the series of workers that have died. */
const MAX_RETIRED_SERIES = 20_000;

/** What a process can be asked for. */
export interface Reports {
  metrics: Metric[];
  stats: Metric[];
  activity: Activity;
}
type Topic = keyof Reports;
export type Reporters = { [T in Topic]: () => Reports[T] };

export interface Gathered<T extends Topic> {
  /** One for each process. */
  readonly reports: Reports[T][];
  /** Masks keys. It is the same in every worker, and never leaves the server. */
  readonly secret: string;
}
export type Gather = <T extends Topic>(topic: T) => Promise<Gathered<T>>;

type Peer = Worker | NodeJS.Process;
interface Message {
  readonly monitoring?: 'question' | 'answer';
  readonly id: number;
  readonly topic: Topic;
  readonly body?: unknown;
}

const awaited = new Map<number, (body: unknown) => void>();
let lastId = 0;

function send(peer: Peer, message: Message): void {
  // With a callback, a closed channel is not thrown as an error; the asker's wait runs out instead.
  (peer as Worker).send(message, () => {});
}

/** Resolves to undefined when no answer comes in time. */
function ask<Body>(peer: Peer, topic: Topic, waitMs: number): Promise<Body | undefined> {
  const id = ++lastId;
  return new Promise((resolve) => {
    const settle = (body?: unknown) => {
      clearTimeout(timeout);
      awaited.delete(id);
      resolve(body as Body | undefined);
    };
    const timeout = setTimeout(settle, waitMs).unref();
    awaited.set(id, settle);
    send(peer, { monitoring: 'question', id, topic });
  });
}

async function receive(
  peer: Peer,
  message: Message | undefined,
  answer: (topic: Topic) => unknown,
): Promise<void> {
  if (message?.monitoring === 'answer') awaited.get(message.id)?.(message.body);
  if (message?.monitoring === 'question')
    send(peer, { ...message, monitoring: 'answer', body: await answer(message.topic) });
}

/** Gives the reports of the whole server: this process's own, or under `--workers` every worker's. */
export function createGather(reporters: Reporters): Gather {
  if (!cluster.isWorker) {
    const secret = randomUUID();
    return async (topic) => ({ reports: [reporters[topic]()], secret });
  }
  process.on('message', (message) => receive(process, message as Message, (topic) => reporters[topic]()));
  return async <T extends Topic>(topic: T) => {
    const gathered = await ask<Gathered<T>>(process, topic, GATHER_WAIT_MS);
    if (!gathered) throw new TokenwellError('UNAVAILABLE', 'the figures of the other workers did not arrive');
    return gathered;
  };
}

/**
 * In the primary: collects every worker's report for the worker that was scraped. A sum that fell would
 * read as a restart, so a slow worker's last figures stand in for it and a dead one's totals are kept.
 */
export function serveWorkerMetrics(): void {
  const secret = randomUUID();
  const latest = { metrics: new Map<Worker, Metric[]>(), stats: new Map<Worker, Metric[]>() };
  const retired: Record<keyof typeof latest, Metric[]> = { metrics: [], stats: [] };

  async function gather(topic: Topic): Promise<unknown[]> {
    const workers = Object.values(cluster.workers ?? {}).filter((worker) => worker !== undefined);
    if (topic === 'activity') {
      const reports = await Promise.all(workers.map((worker) => ask(worker, topic, ANSWER_WAIT_MS)));
      return reports.filter(Boolean);
    }
    const refresh = async (worker: Worker) => {
      const report = await ask<Metric[]>(worker, topic, ANSWER_WAIT_MS);
      if (report && !worker.isDead()) latest[topic].set(worker, report);
    };
    await Promise.all(workers.map(refresh));
    return [...latest[topic].values(), retired[topic]];
  }

  cluster.on('message', (worker, message) =>
    receive(worker, message, async (topic) => ({ reports: await gather(topic), secret })),
  );
  cluster.on('exit', (worker) => {
    for (const topic of ['metrics', 'stats'] as const) {
      const totals = (latest[topic].get(worker) ?? []).filter(({ type }) => type !== 'gauge');
      latest[topic].delete(worker);
      retired[topic] = mergeMetrics([...retired[topic], ...totals]).map((metric) => ({
        ...metric,
        values: metric.values.slice(0, MAX_RETIRED_SERIES),
      }));
    }
  });
}
