import cluster, { type Worker } from 'node:cluster';
import { randomUUID } from 'node:crypto';
import type { Clock } from '../../base/clock.js';
import { TokenwellError } from '../../base/errors.js';
import { type Chunks, jsonLines, parseJsonLines, toChunks } from '../../base/lines.js';
import { atOnce, inSlices } from '../../base/slices.js';
import type { Activity, RuleActivity } from '../../telemetry/activity.js';
import type { Metric } from '../../telemetry/metric.js';
import type { Stat } from '../../telemetry/reference-stats.js';
import { RetiredTotals } from './retired-totals.js';

const ANSWER_WAIT_MS = 2000;
const GATHER_WAIT_MS = 5000;

/** What a process can be asked for, and the items that it answers with. */
interface Items {
  metrics: Metric;
  stats: Stat;
  activity: Activity;
  rules: RuleActivity;
}
type Topic = keyof Items;
/** Makes each item only as it is read, so that a long report can be read in slices, and more than once. */
type Report<T extends Topic> = () => Iterable<Items[T]>;
export type Reporters = { [T in Topic]: () => Report<T> | Promise<Report<T>> };

export interface Gathered<Form> {
  /** Of every process. */
  readonly items: Form;
  /** Masks keys. It is the same in every worker, and never leaves the server. */
  readonly secret: string;
}
export type Gather = <T extends Topic>(topic: T) => Promise<Gathered<Report<T>>>;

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
export function createGather(reporters: Reporters, clock: Clock): Gather {
  if (!cluster.isWorker) {
    const secret = randomUUID();
    return async (topic) => ({ items: await reporters[topic](), secret });
  }
  const report = async (topic: Topic) => inSlices(clock, toChunks(jsonLines((await reporters[topic]())())));
  process.on('message', (message) => receive(process, message as Message, report));
  return async (topic) => {
    const gathered = await ask<Gathered<Chunks>>(process, topic, GATHER_WAIT_MS);
    if (!gathered) throw new TokenwellError('UNAVAILABLE', 'the figures of the other workers did not arrive');
    return { ...gathered, items: () => parseJsonLines(gathered.items) };
  };
}

/**
 * In the primary: collects every worker's report for the worker that was scraped. A sum that fell would
 * read as a restart, so a slow worker's last figures stand in for it and a dead one's totals are kept.
 */
export function serveWorkerMetrics(): void {
  const secret = randomUUID();
  const latest = { metrics: new Map<Worker, Chunks>(), stats: new Map<Worker, Chunks>() };
  const retired = new RetiredTotals();

  async function gather(topic: Topic): Promise<Chunks> {
    const workers = Object.values(cluster.workers ?? {}).filter((worker) => worker !== undefined);
    const reports = await Promise.all(workers.map((worker) => ask<Chunks>(worker, topic, ANSWER_WAIT_MS)));
    if (topic !== 'metrics' && topic !== 'stats') return reports.flatMap((report) => report ?? []);
    for (const [index, worker] of workers.entries()) {
      const report = reports[index];
      if (report && !worker.isDead()) latest[topic].set(worker, report);
    }
    return [...latest[topic].values(), atOnce(toChunks(jsonLines(retired[topic]())))].flat();
  }

  cluster.on('message', (worker, message) =>
    receive(worker, message, async (topic) => ({ items: await gather(topic), secret })),
  );
  cluster.on('exit', (worker) => {
    retired.add(
      parseJsonLines(latest.metrics.get(worker) ?? []),
      parseJsonLines(latest.stats.get(worker) ?? []),
    );
    for (const reports of Object.values(latest)) reports.delete(worker);
  });
}
