import { limitsIn, retryAfterMs, type VendorLimit } from './signals.js';

export interface Pause {
  readonly durationMs: number;
  /** The request was turned away, and is worth sending again afterwards. */
  readonly refused: boolean;
}

/** The first pause after a refusal that gives no time. */
const BACKOFF_MS = 1000;
/** Under 1, so that each pause is longer than the one before whatever its jitter. */
const JITTER = 0.5;
/** A vendor that refuses again within this many calls has less room than the rule says. */
const CALM_CALLS = 1000;

function latestReset(limits: readonly VendorLimit[]): number | undefined {
  return limits.length > 0 ? Math.max(...limits.map(({ resetMs }) => resetMs)) : undefined;
}

/** Turns one vendor's responses into pauses. */
export class VendorPauses {
  /** Refusals, counting as one those of requests that were on their way together. */
  round = 0;
  readonly #maxPauseMs: number;
  #backoffs = 0;
  #callsSinceRefusal = CALM_CALLS;
  #isCrowded = false;

  constructor(maxPauseMs: number) {
    this.#maxPauseMs = maxPauseMs;
  }

  /** `sentInRound` is what `round` was when the request went out. */
  after({ status, headers }: Response, sentInRound: number): Pause | undefined {
    const limits = limitsIn(headers);
    const spentMs = latestReset(limits.filter(({ remaining }) => remaining === 0));
    const askedMs = status === 429 || status === 503 || status === 403 ? retryAfterMs(headers) : undefined;
    const isNews = sentInRound === this.round;
    if (status !== 429 && askedMs === undefined && (status !== 403 || spentMs === undefined)) {
      if (isNews) this.#backoffs = 0;
      this.#callsSinceRefusal += Number(isNews);
      return spentMs ? { durationMs: spentMs, refused: false } : undefined;
    }
    if (isNews) this.#noteRefusal();
    const suspects = limits.filter(({ remaining, countsTokens }) => remaining === undefined || countsTokens);
    // Some vendors send a reset of zero when they do not know.
    const resetMs = spentMs || (status === 429 ? latestReset(suspects) : undefined) || undefined;
    if (askedMs === undefined) return { durationMs: resetMs ?? this.#backoffMs(isNews), refused: true };
    // A retry time makes room for one call. When someone else shares the limit, the next is refused again.
    const waitsForReset = this.#isCrowded && resetMs !== undefined && resetMs <= this.#maxPauseMs;
    return { durationMs: waitsForReset ? Math.max(askedMs, resetMs) : askedMs, refused: true };
  }

  #noteRefusal(): void {
    this.round++;
    if (this.#callsSinceRefusal > 0) this.#isCrowded = this.#callsSinceRefusal < CALM_CALLS;
    this.#callsSinceRefusal = 0;
  }

  #backoffMs(isNews: boolean): number {
    if (isNews || this.#backoffs === 0) this.#backoffs++;
    return Math.min(this.#maxPauseMs, BACKOFF_MS * 2 ** (this.#backoffs - 1) * (1 + JITTER * Math.random()));
  }
}
