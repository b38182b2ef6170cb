import { TokenwellError } from '../base/errors.js';
import type { Target } from '../model/service.js';
import type { Grant } from '../waiting/held-turns.js';
import { queueFullError, TurnQueues } from '../waiting/queues.js';
import type { WaitOptions } from '../waiting/wait-list.js';
import type { Engine } from './engine.js';
import { checkCosts } from './lanes.js';
import { validateTarget } from './resolve.js';

const MAX_WAITERS = 50_000;

/** Waits on behalf of callers that cannot pace themselves. To the store it is one more client. */
export class WaitingRoom {
  size = 0;
  /** Callers turned away because the room was full. */
  overflows = 0;
  readonly #queues: TurnQueues;
  #closed: TokenwellError | undefined;

  constructor(engine: Engine) {
    const { clock, options } = engine.context;
    this.#queues = new TurnQueues({
      clock,
      book: (target, ask) => engine.book(target, ask),
      settle: (target, settlement) => engine.settle(target, settlement),
      // It settles only turns that nobody used, and the store's failures are counted where they happen.
      onUnsettled: () => {},
      onUnavailable: options.onStoreError === 'allow' ? 'allow' : 'deny',
    });
    engine.watch((event) => this.#queues.notify(event));
  }

  async wait(target: Target, options: WaitOptions): Promise<Grant> {
    validateTarget(target);
    checkCosts(target, [options.cost]);
    if (this.#closed) throw this.#closed;
    if (this.size >= MAX_WAITERS) {
      this.overflows++;
      throw queueFullError(MAX_WAITERS);
    }
    this.size++;
    try {
      return await this.#queues.of(target).wait(options);
    } finally {
      this.size--;
    }
  }

  close(): void {
    this.#closed = new TokenwellError('UNAVAILABLE', 'the server is shutting down');
    this.#queues.close(this.#closed);
  }
}
