import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { Listeners } from '../../base/listeners.js';
import type { StoreEvent } from '../../model/store.js';
import { type Client, closeClient, createClient } from './client.js';
import type { RedisAddress } from './redis-address.js';

const REDIAL_MS = 100;
/** A subscriber sends nothing, so it must ask in order to notice a peer that is frozen or gone. */
const HEARTBEAT_MS = 1000;
const ANSWER_MS = 3000;

export interface RedisEventsOptions {
  /** Asked before each connection. On a Cluster it names one node: ioredis's own subscriber can die with its node. */
  readonly address: () => RedisAddress;
  readonly channel: string;
  readonly onProblem: (problem: string) => void;
}

function answered(reply: Promise<unknown>): Promise<unknown> {
  const silence = sleep(ANSWER_MS, undefined, { ref: false }).then(() =>
    Promise.reject(new Error('no answer')),
  );
  return Promise.race([reply, silence]);
}

/** Hears what any replica publishes. It has its own connection, because a subscriber can do nothing else. */
export class RedisEvents {
  readonly listeners = new Listeners<StoreEvent>();
  /** Resolves once the first subscription stands. */
  readonly subscribed: Promise<unknown>;
  readonly #options: RedisEventsOptions;
  #client: Client | undefined;
  #closed = false;
  #refusalReported = false;

  constructor(options: RedisEventsOptions) {
    this.#options = options;
    this.subscribed = new Promise((resolve) => this.listeners.add(resolve));
    void this.#stayConnected();
  }

  close(): void {
    this.#closed = true;
    if (this.#client) closeClient(this.#client);
  }

  async #stayConnected(): Promise<void> {
    while (!this.#closed) {
      const client = createClient(this.#options.address());
      this.#client = client;
      // The link reports the same failures to connect.
      client.on('error', () => {});
      client.on('message', (_channel: string, message: string) => this.#receive(message));
      await this.#listen(client).catch(() => {});
      closeClient(client);
      await sleep(REDIAL_MS, undefined, { ref: false });
    }
  }

  /** Lasts as long as the connection does. */
  async #listen(client: Client): Promise<void> {
    await answered(once(client, 'ready'));
    const lost = new AbortController();
    client.once('close', () => lost.abort());
    for (let standing = false; ; await sleep(HEARTBEAT_MS, undefined, { ref: false, signal: lost.signal })) {
      const stands = await this.#subscribe(client);
      if (stands && !standing) this.listeners.emit({ kind: 'changed' });
      standing = stands;
    }
  }

  async #subscribe(client: Client): Promise<boolean> {
    const { channel, onProblem } = this.#options;
    try {
      await answered(client.subscribe(channel));
      return true;
    } catch (error) {
      if (!(error instanceof Error) || error.name !== 'ReplyError') throw error;
      if (!this.#refusalReported) onProblem(`cannot subscribe to ${channel}: ${error.message}`);
      this.#refusalReported = true;
      return false;
    }
  }

  #receive(message: string): void {
    let event: StoreEvent | null;
    try {
      event = JSON.parse(message);
    } catch {
      return;
    }
    if (typeof event?.kind === 'string') this.listeners.emit(event);
  }
}
