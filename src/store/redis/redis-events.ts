import { Listeners } from '../../core/listeners.js';
import type { FleetEvent } from '../../core/service.js';
import { type Client, createClient } from './client.js';
import type { RedisAddress } from './redis-address.js';

/** Hears what any replica publishes. It has its own connection, because a subscriber can do nothing else. */
export class RedisEvents {
  readonly listeners = new Listeners<FleetEvent>();
  /** Settles once the first subscription stands. */
  readonly subscribed: Promise<void>;
  readonly #client: Client;

  constructor(address: RedisAddress, channel: string, onProblem: (problem: string) => void) {
    this.#client = createClient(address);
    // The link reports the same failures to connect.
    this.#client.on('error', () => {});
    this.#client.on('message', (_channel: string, message: string) => this.#receive(message));
    this.subscribed = new Promise((resolve) => {
      this.#client.on('ready', () => {
        this.#client
          .subscribe(channel)
          .then(
            () => this.listeners.emit({ kind: 'changed' }),
            (error) => {
              if (error?.name === 'ReplyError') onProblem(`cannot subscribe to ${channel}: ${error.message}`);
            },
          )
          .then(resolve);
      });
    });
  }

  close(): void {
    this.#client.disconnect();
  }

  #receive(message: string): void {
    let event: FleetEvent | null;
    try {
      event = JSON.parse(message);
    } catch {
      return;
    }
    if (typeof event?.kind === 'string') this.listeners.emit(event);
  }
}
