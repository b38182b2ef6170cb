import type { Clock, Timer } from '../base/clock.js';
import { TokenwellError } from '../base/errors.js';

export interface WaitOptions {
  readonly cost: number;
  readonly signal?: AbortSignal | undefined;
  readonly maxWaitMs?: number | undefined;
}

export interface Waiter<Result> {
  readonly cost: number;
  /** Monotonic; infinite without `maxWaitMs`. */
  readonly deadlineMs: number;
  readonly resolve: (result: Result) => void;
  readonly reject: (error: unknown) => void;
  readonly signal: AbortSignal | undefined;
  timer: Timer | undefined;
  previous: Waiter<Result> | undefined;
  next: Waiter<Result> | undefined;
}

/** Even `maxWaitMs: 0` leaves time to ask the server whether tokens are free now. */
const MIN_PATIENCE_MS = 250;

export function abortedError(signal: AbortSignal): TokenwellError {
  return new TokenwellError('ABORTED', 'the wait was aborted', { cause: signal.reason });
}

export function tooLongError(): TokenwellError {
  return new TokenwellError('WAIT_TOO_LONG', 'the wait is longer than maxWaitMs');
}

/** Waiters in arrival order. One that is aborted or runs out of time leaves at once, from any place. */
export class WaitList<Result> {
  head: Waiter<Result> | undefined;
  size = 0;
  totalCost = 0;
  #tail: Waiter<Result> | undefined;
  readonly #clock: Clock;
  readonly #onLeave: () => void;
  /** One listener for each signal: thousands of waiters often share one, and Node warns past ten. */
  readonly #bySignal = new Map<AbortSignal, { waiters: Set<Waiter<Result>>; onAbort: () => void }>();
  readonly #givesUp = new Map<Waiter<Result>, () => boolean>();

  constructor(clock: Clock, onLeave: () => void) {
    this.#clock = clock;
    this.#onLeave = onLeave;
  }

  add(
    { cost, signal, maxWaitMs = Number.POSITIVE_INFINITY }: WaitOptions,
    givesUp?: () => boolean,
  ): Promise<Result> {
    if (signal?.aborted) return Promise.reject(abortedError(signal));
    return new Promise((resolve, reject) => {
      const nowMs = this.#clock.monotonicMs();
      const deadlineMs = nowMs + maxWaitMs;
      const waiter: Waiter<Result> = {
        cost,
        deadlineMs,
        resolve,
        reject,
        signal,
        timer: undefined,
        previous: this.#tail,
        next: undefined,
      };
      if (this.#tail) this.#tail.next = waiter;
      else this.head = waiter;
      this.#tail = waiter;
      this.size++;
      this.totalCost += cost;
      if (givesUp) this.#givesUp.set(waiter, givesUp);
      if (signal) this.#listen(signal, waiter);
      if (Number.isFinite(maxWaitMs)) this.#expireAt(waiter, Math.max(deadlineMs, nowMs + MIN_PATIENCE_MS));
    });
  }

  resolve(waiter: Waiter<Result>, result: Result): void {
    this.#remove(waiter);
    waiter.resolve(result);
  }

  reject(waiter: Waiter<Result>, error: unknown): void {
    this.#remove(waiter);
    waiter.reject(error);
  }

  /** Resolves the waiters whose `givesUp` now holds. */
  dismissQuitters(result: Result): void {
    for (const [waiter, givesUp] of this.#givesUp) {
      if (!givesUp()) continue;
      this.resolve(waiter, result);
      this.#onLeave();
    }
  }

  rejectAll(error: unknown): void {
    while (this.head) this.reject(this.head, error);
  }

  #expireAt(waiter: Waiter<Result>, timeMs: number): void {
    waiter.timer = this.#clock.after(timeMs - this.#clock.monotonicMs(), () => {
      if (this.#clock.monotonicMs() < timeMs) return this.#expireAt(waiter, timeMs);
      this.reject(waiter, tooLongError());
      this.#onLeave();
    });
  }

  #listen(signal: AbortSignal, waiter: Waiter<Result>): void {
    const known = this.#bySignal.get(signal);
    if (known) return void known.waiters.add(waiter);
    const waiters = new Set([waiter]);
    const onAbort = () => {
      const error = abortedError(signal);
      for (const aborted of waiters) this.reject(aborted, error);
      this.#onLeave();
    };
    this.#bySignal.set(signal, { waiters, onAbort });
    signal.addEventListener('abort', onAbort);
  }

  /** Leaves the waiter's `next` as it is, so that a walk along the list can go on from it. */
  #remove(waiter: Waiter<Result>): void {
    const { previous, next, signal } = waiter;
    if (previous) previous.next = next;
    else this.head = next;
    if (next) next.previous = previous;
    else this.#tail = previous;
    this.size--;
    this.totalCost -= waiter.cost;
    waiter.timer?.cancel();
    this.#givesUp.delete(waiter);
    const group = signal && this.#bySignal.get(signal);
    if (signal && group?.waiters.delete(waiter) && group.waiters.size === 0) {
      signal.removeEventListener('abort', group.onAbort);
      this.#bySignal.delete(signal);
    }
  }
}
