import { type ServerWritableStream, status } from '@grpc/grpc-js';

const MAX_SUBSCRIBERS = 20_000;
/** A subscriber that falls this far behind is dropped. It connects again, and starts over. */
const MAX_UNSENT_MESSAGES = 1000;

export interface SubscribersOptions {
  readonly onRefused: (open: number) => void;
  readonly max?: number | undefined;
}

/** The open streams of one method that pushes to clients for as long as they stay. */
export class Subscribers {
  readonly #options: SubscribersOptions;
  readonly #ends = new Set<() => void>();
  #draining = false;

  constructor(options: SubscribersOptions) {
    this.#options = options;
  }

  /** `subscribe` returns the function that unsubscribes. */
  serve<Message>(
    stream: ServerWritableStream<object, Message>,
    subscribe: (send: (message: Message) => void) => () => void,
  ): void {
    if (this.#draining) return void stream.end();
    if (this.#ends.size >= (this.#options.max ?? MAX_SUBSCRIBERS)) {
      this.#options.onRefused(this.#ends.size);
      stream.emit('error', { code: status.RESOURCE_EXHAUSTED, details: 'too many watchers' });
      return;
    }
    const unsubscribe = subscribe((message) => {
      if (stream.writableLength > MAX_UNSENT_MESSAGES) end();
      else stream.write(message);
    });
    const end = () => {
      unsubscribe();
      if (this.#ends.delete(end)) stream.end();
    };
    this.#ends.add(end);
    stream.once('cancelled', end);
  }

  drain(): void {
    this.#draining = true;
    for (const end of this.#ends) end();
  }
}
