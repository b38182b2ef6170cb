import type { Clock } from '../../base/clock.js';

/** Counts the calls that are queued or running. */
export class BusyCount {
  readonly #clock: Clock;
  #count = 0;
  #drained: PromiseLike<void> | undefined;
  #resolve: (() => void) | undefined;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  get isZero(): boolean {
    return this.#count === 0;
  }

  begin(): void {
    this.#count++;
  }

  readonly end = (): void => {
    if (--this.#count > 0 || !this.#drained) return;
    // Later, so that the last call's caller has its result, and may follow it with another call.
    this.#clock.after(0, () => {
      if (this.#count > 0) return;
      this.#resolve?.();
      this.#drained = undefined;
    });
  };

  async drained(): Promise<void> {
    if (this.#count === 0) return;
    this.#drained ??= new Promise((resolve) => {
      this.#resolve = resolve;
    });
    await this.#drained;
  }
}
