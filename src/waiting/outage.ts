import { outageRate } from '../counting/pace.js';
import type { PacedBooking } from '../model/service.js';

export type OutagePolicy = 'local' | 'allow' | 'deny';

/** A server that failed a call is asked again after this long. */
export const RETRY_MS = 250;
/** Waiters that an outage holds up fail after this long. */
export const OUTAGE_PATIENCE_MS = 30_000;

/** Follows a queue's turns, so that it can go on at its own part of the rate when the server is gone. */
export class OwnPace {
  /** When this process's part has covered every turn that it has had. */
  paidUntilMs = 0;
  /** Taken without the server since its latest reply. */
  #fallbackTokens = 0;

  heardFromServer(): void {
    this.#fallbackTokens = 0;
  }

  note(turn: { atMs: number; tokens: number; source: 'server' | 'fallback' }, last: PacedBooking): void {
    if (last.perSecond === Number.POSITIVE_INFINITY) return;
    const clients = Math.max(1, last.clients);
    if (turn.source === 'fallback') this.#fallbackTokens += turn.tokens;
    const msPerToken = (1000 * clients) / outageRate(last, this.#fallbackTokens * clients);
    const owedUntilMs = Math.max(turn.atMs, this.paidUntilMs) + turn.tokens * msPerToken;
    // A process that had more than its part for a long time owes no more than one burst.
    this.paidUntilMs = Math.min(owedUntilMs, turn.atMs + last.capacity * msPerToken);
  }
}
