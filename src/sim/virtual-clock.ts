import { setImmediate as promisesSettled } from 'node:timers/promises';
import type { Clock, Timer } from '../base/clock.js';

interface Pending {
  readonly atMs: number;
  callback: (() => void) | undefined;
}

/** Time that moves only when told to. Timers fire in order, and promises settle between them. */
export class VirtualClock implements Clock {
  readonly #startMs: number;
  #elapsedMs = 0;
  /** Latest first, so that the next one is popped. */
  readonly #pending: Pending[] = [];

  /** The default start is a midnight at which a week and a 30-day month both begin. */
  constructor(startMs = 97 * 210 * 86_400_000) {
    this.#startMs = startMs;
  }

  wallMs(): number {
    return this.#startMs + this.#elapsedMs;
  }

  monotonicMs(): number {
    return this.#elapsedMs;
  }

  after(delayMs: number, callback: () => void): Timer {
    // Like a real timer, it never fires within a rounding error of now.
    const timer: Pending = { atMs: this.#elapsedMs + (delayMs > 0 ? Math.max(delayMs, 1e-3) : 0), callback };
    let low = 0;
    let high = this.#pending.length;
    while (low < high) {
      const middle = (low + high) >> 1;
      if ((this.#pending[middle]?.atMs ?? 0) > timer.atMs) low = middle + 1;
      else high = middle;
    }
    this.#pending.splice(low, 0, timer);
    return {
      cancel() {
        timer.callback = undefined;
      },
    };
  }

  inBackground(delayMs: number, callback: () => void): Timer {
    return this.after(delayMs, callback);
  }

  sleep(delayMs: number): Promise<void> {
    return new Promise((resolve) => this.after(delayMs, resolve));
  }

  /** Whether a timer is due by then. If none is, `skipTo` does what `runTo` would, much faster. */
  hasTimerBy(elapsedMs: number): boolean {
    return (this.#pending.at(-1)?.atMs ?? Number.POSITIVE_INFINITY) <= elapsedMs;
  }

  /** Moves on without firing timers, as a stalled process does. */
  skipTo(elapsedMs: number): void {
    this.#elapsedMs = Math.max(this.#elapsedMs, elapsedMs);
  }

  async runTo(elapsedMs: number): Promise<void> {
    await promisesSettled();
    while (this.hasTimerBy(elapsedMs)) {
      const { atMs, callback } = this.#pending.pop() as Pending;
      if (!callback) continue;
      this.skipTo(atMs);
      callback();
      await promisesSettled();
    }
    this.skipTo(elapsedMs);
  }

  advance(byMs: number): Promise<void> {
    return this.runTo(this.#elapsedMs + byMs);
  }
}
