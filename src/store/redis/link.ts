import { setTimeout as sleep } from 'node:timers/promises';
import { Cluster, type Redis } from 'ioredis';
import { messageOf, TokenwellError } from '../../base/errors.js';
import { type Client, closeClient, createClient } from './client.js';
import { hashSlotTag } from './key-layout.js';
import { describeAddress, type RedisAddress } from './redis-address.js';
import type { Script } from './script.js';

export interface LinkOptions {
  readonly address: RedisAddress;
  readonly timeoutMs: number;
  /** Told when the link starts or stops failing. The problem holds no secret. */
  readonly onHealth: (problem: string | undefined) => void;
}

const PROBE_INTERVAL_MS = 100;
/** A connection that stays silent this long is replaced: its peer may be gone without a word. */
const REDIAL_MS = 3000;
/** A refusal counts against health this long. No call need clear it, for an unready replica gets none. */
const REFUSAL_MEMORY_MS = 1000;

/** A refusal is quick already; only a node that does not answer needs the breaker. */
function isRefusal(cause: unknown): boolean {
  return cause instanceof Error && cause.name === 'ReplyError' && !cause.message.startsWith('CLUSTERDOWN');
}

/** One Redis deployment, behind a deadline and a breaker for each of its primaries. */
export class Link {
  readonly counts = { errors: 0, timeouts: 0, breaker_trips: 0 };
  readonly client: Client;
  readonly #options: LinkOptions;
  /** By node: the error that its calls get at once. */
  readonly #tripped = new Map<string, TokenwellError>();
  #problem: string | undefined = 'not connected yet';
  #refusal: NodeJS.Timeout | undefined;
  #nodesNamed = 0;
  #reported = false;
  #closed = false;

  constructor(options: LinkOptions) {
    this.#options = options;
    this.client = createClient(options.address);
    this.client.on('error', (error) => this.#report(this.#unavailable(error).message));
    this.client.on('ready', () => this.#report(undefined));
  }

  get clustered(): boolean {
    return this.client instanceof Cluster;
  }

  get healthy(): boolean {
    return this.#problem === undefined && this.client.status === 'ready';
  }

  /** Resolves once every node is connected, or after `withinMs`: Redis may start after us. */
  async connected(withinMs: number): Promise<void> {
    const { client } = this;
    const isUp = () =>
      [client, ...(client instanceof Cluster ? client.nodes('master') : [])].every(
        ({ status }) => status === 'ready',
      );
    for (let waitedMs = 0; waitedMs < withinMs && !isUp(); waitedMs += 10) await sleep(10);
  }

  /** The deployment's address; on a Cluster, that of each node in turn. */
  oneNode(): RedisAddress {
    const { address } = this.#options;
    if (address.topology.kind !== 'cluster' || !(this.client instanceof Cluster)) return address;
    const known = this.client.nodes().map(({ options }) => options);
    const nodes = known.length > 0 ? known : address.topology.nodes;
    const { host = '', port = 0 } = nodes[this.#nodesNamed++ % nodes.length] ?? {};
    return { ...address, topology: { kind: 'single', host, port } };
  }

  run(script: Script, hashSlot: number, keys: readonly (string | Buffer)[], input: string): Promise<unknown> {
    return this.#guard(hashSlot, () =>
      this.client.evalsha(script.sha, keys.length, ...keys, input).catch((error) => {
        // Safe to send again, because it did not run.
        if (!messageOf(error).startsWith('NOSCRIPT')) throw error;
        return this.client.eval(script.source, keys.length, ...keys, input);
      }),
    );
  }

  /** Any node of a Cluster will do, so it takes one that answers; ioredis would pick at random. */
  async publish(channel: string, message: string): Promise<void> {
    const isUp = (node = '') => !this.#tripped.has(node) && this.#connectionTo(node) !== undefined;
    const slots = this.client instanceof Cluster ? this.client.slots : [];
    const startsRange = (hashSlot: number) => slots[hashSlot]?.[0] !== slots[hashSlot - 1]?.[0];
    const hashSlot = Math.max(
      0,
      slots.findIndex((owners, index) => startsRange(index) && isUp(owners?.[0])),
    );
    await this.#guard(hashSlot, () =>
      (this.#connectionTo(this.#nodeOf(hashSlot)) ?? this.client).publish(channel, message),
    );
  }

  /** Sends a command unless its node's breaker is open. Any failure is `UNAVAILABLE`. */
  async #guard<Reply>(hashSlot: number, send: () => Promise<Reply>): Promise<Reply> {
    const node = this.#nodeOf(hashSlot);
    const open = this.#tripped.get(node);
    if (open) throw open;
    try {
      const reply = await this.#withDeadline(send());
      if (this.#problem) this.#report(undefined);
      return reply;
    } catch (cause) {
      this.counts.errors++;
      const error = this.#unavailable(cause);
      if (isRefusal(cause)) this.#noteRefusal();
      else if (!this.#tripped.has(node)) void this.#trip(node, hashSlot, error);
      this.#report(error.message);
      throw error;
    }
  }

  close(): void {
    this.#closed = true;
    closeClient(this.client);
  }

  #noteRefusal(): void {
    this.#refusal ??= setTimeout(() => {
      this.#refusal = undefined;
      if (this.client.status === 'ready') this.#report(undefined);
    }, REFUSAL_MEMORY_MS).unref();
    this.#refusal.refresh();
  }

  #nodeOf(hashSlot: number): string {
    return this.client instanceof Cluster ? (this.client.slots[hashSlot]?.[0] ?? '') : '';
  }

  #withDeadline<Reply>(reply: Promise<Reply>): Promise<Reply> {
    const { timeoutMs } = this.#options;
    return new Promise((resolve, reject) => {
      let settled = false;
      // After a stall of our own the reply may be waiting unread, so it gets one more turn of I/O.
      const timer = setTimeout(() => setImmediate(expire), timeoutMs);
      const expire = () => {
        if (settled) return;
        this.counts.timeouts++;
        reject(new Error(`no answer within ${timeoutMs} ms`));
      };
      reply.then(resolve, reject).then(() => {
        settled = true;
        clearTimeout(timer);
      });
    });
  }

  /** Holds the breaker open until a probe gets through, so that no caller has to be the probe. */
  async #trip(node: string, hashSlot: number, error: TokenwellError): Promise<void> {
    const { client } = this;
    this.#tripped.set(node, error);
    this.counts.breaker_trips++;
    let dialledAtMs = performance.now();
    while (!this.#closed) {
      if (client instanceof Cluster) client.refreshSlotsCache();
      const probe = this.#withDeadline(
        client.eval('return 1', 1, `{${this.clustered ? hashSlotTag(hashSlot) : 0}}`),
      );
      if (await probe.then(Boolean, isRefusal)) break;
      if (performance.now() - dialledAtMs > REDIAL_MS) {
        dialledAtMs = performance.now();
        this.#connectionTo(node)?.stream?.destroy();
      }
      await sleep(PROBE_INTERVAL_MS, undefined, { ref: false });
    }
    this.#tripped.delete(node);
    this.#report(undefined);
  }

  #connectionTo(node: string): Redis | undefined {
    if (!(this.client instanceof Cluster)) return this.client;
    return this.client.nodes().find(({ options }) => `${options.host}:${options.port}` === node);
  }

  /** The cause is not attached: ioredis's errors carry the command, and that may be AUTH. */
  #unavailable(cause: unknown): TokenwellError {
    const { address } = this.#options;
    let reason = messageOf(cause) || 'cannot connect';
    if (/enableOfflineQueue|maxRetriesPerRequest/.test(reason)) reason = 'not connected';
    if (!this.clustered && /^(MOVED|CROSSSLOT) /.test(reason))
      reason += '; this is a Cluster, so use redis+cluster://';
    const secrets = [
      address.password,
      address.topology.kind === 'sentinel' ? address.topology.auth.password : '',
    ];
    for (const secret of secrets) if (secret) reason = reason.replaceAll(secret, '***');
    return new TokenwellError('UNAVAILABLE', `Redis at ${describeAddress(address)}: ${reason}`);
  }

  #report(problem: string | undefined): void {
    if (this.#closed || (problem === undefined && (this.#tripped.size > 0 || this.#refusal))) return;
    if (!this.#reported || (problem === undefined) !== (this.#problem === undefined))
      this.#options.onHealth(problem);
    this.#reported = true;
    this.#problem = problem;
  }
}
