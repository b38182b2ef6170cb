import { hasCode, messageOf } from '../../base/errors.js';
import type { Descriptors } from '../api.js';
import { quoted, Warnings } from '../warnings.js';

/** The refunds of one middleware that are on their way. There is at most one for each request just answered. */
export class Refunds {
  readonly #pending = new Map<string, Promise<unknown>>();
  readonly #warnings = new Warnings('TOKENWELL_REFUND_FAILED');

  /** Never rejects: the response has gone, so a failure leaves the request counted. */
  track(descriptors: Descriptors, refund: Promise<void>): Promise<unknown> {
    const name = JSON.stringify(descriptors);
    const all = Promise.all([this.#pending.get(name), refund.catch((error) => this.#warn(error))]).then(
      () => {
        if (this.#pending.get(name) === all) this.#pending.delete(name);
      },
    );
    this.#pending.set(name, all);
    return all;
  }

  pendingOn(descriptors: Descriptors): Promise<unknown> | undefined {
    return this.#pending.size > 0 ? this.#pending.get(JSON.stringify(descriptors)) : undefined;
  }

  #warn(error: unknown): void {
    // An outage has its own event, and closing is no fault.
    if (hasCode(error, 'UNAVAILABLE') || hasCode(error, 'CLOSED')) return;
    this.#warnings.give(`refundIf failed, so the request stays counted: ${quoted(messageOf(error))}.`);
  }
}
