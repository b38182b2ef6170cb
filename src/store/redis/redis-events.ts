import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Redis } from 'ioredis';
import { Listeners } from '../../base/listeners.js';
import type { StoreEvent } from '../../model/store.js';
import { WITHOUT_NEWS } from './abilities.js';
import { closeClient, createClient, type ServerAddress } from './client.js';
import { CONNECTION_LOST, isRefusal, isTurnedAway, reasonOf } from './refusal.js';

const REDIAL_MS = 100;
/** A subscriber sends nothing, so it must ask in order to notice a peer that is frozen or gone. */
const HEARTBEAT_MS = 1000;
const ANSWER_MS = 3000;
/** twemproxy refuses by hanging up, and logs each time that it does. */
const AFTER_HANG_UP_MS = 30_000;

export interface RedisEventsOptions {
  /** Asked before each connection. On a Cluster it names one node after another. */
  readonly address: () => ServerAddress;
  readonly channel: string;
  readonly onNotice: (notice: string) => void;
}

function answered(reply: Promise<unknown>): Promise<unknown> {
  const silence = sleep(ANSWER_MS, undefined, { ref: false }).then(() =>
    Promise.reject(new Error('no answer')),
  );
  return Promise.race([reply, silence]);
}

/** An earlier release tells every waiter to ask again on a kind that it does not know, but skips a message with none. */
export function encodeEvent(event: StoreEvent): string {
  return JSON.stringify(event.kind === 'news' ? { event } : event);
}

/** Hears what any replica publishes. It has its own connection, because a subscriber can do nothing else. */
export class RedisEvents {
  readonly listeners = new Listeners<StoreEvent>();
  /** Resolves once the first subscription stands, or has been refused. */
  readonly tried: Promise<void>;
  standing = false;
  #onTried = () => {};
  #hangUps = 0;
  readonly #options: RedisEventsOptions;
  #client: Redis | undefined;
  #closed = false;
  #refusalReported = false;

  constructor(options: RedisEventsOptions) {
    this.#options = options;
    this.tried = new Promise((resolve) => {
      this.#onTried = resolve;
    });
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
      this.standing = false;
      closeClient(client);
      // Once could be chance.
      const isHungUpOn = this.#hangUps >= 2;
      if (isHungUpOn) this.#refused('it closes the connection');
      await sleep(isHungUpOn ? AFTER_HANG_UP_MS : REDIAL_MS, undefined, { ref: false });
    }
  }

  /** Lasts as long as the connection does. */
  async #listen(client: Redis): Promise<void> {
    await answered(once(client, 'ready'));
    const lost = new AbortController();
    client.once('close', () => lost.abort());
    // A server that hangs up on everything has not refused to subscribe.
    await answered(client.ping()).catch(
      (error) => (isRefusal(error) && !isTurnedAway(error)) || Promise.reject(error),
    );
    for (; ; await sleep(HEARTBEAT_MS, undefined, { ref: false, signal: lost.signal })) {
      const stood = this.standing;
      this.standing = await this.#subscribe(client);
      if (this.standing && !stood) this.listeners.emit({ kind: 'changed' });
      this.#onTried();
    }
  }

  async #subscribe(client: Redis): Promise<boolean> {
    try {
      await answered(client.subscribe(this.#options.channel));
      this.#hangUps = 0;
      return true;
    } catch (error) {
      if (reasonOf(error) === CONNECTION_LOST) this.#hangUps++;
      if (!isRefusal(error)) throw error;
      // The link reports a missing or wrong password.
      if (!/^(NOAUTH|WRONGPASS)/.test(error.message)) this.#refused(reasonOf(error));
      return false;
    }
  }

  #refused(reason: string): void {
    const { channel, onNotice } = this.#options;
    if (!this.#refusalReported && !this.#closed)
      onNotice(`Redis refuses SUBSCRIBE to ${channel} (${reason}), ${WITHOUT_NEWS}`);
    this.#refusalReported = true;
    this.#onTried();
  }

  #receive(message: string): void {
    let event: StoreEvent | null;
    try {
      const parsed = JSON.parse(message);
      event = parsed?.event ?? parsed;
    } catch {
      return;
    }
    if (typeof event?.kind === 'string') this.listeners.emit(event);
  }
}
