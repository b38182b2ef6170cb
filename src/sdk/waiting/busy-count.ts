import type { Clock } from '../../base/clock.js';

/** Counts the calls that are queued or running. */
export class BusyCount {
  readonly #clock: Clock;
  #count = 0;
  readonly #drains: (() => void)[] = [];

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
    this.#count--;
    this.#checkSoon();
  };

  drained(): Promise<void> {
    const drained = new Promise<void>((resolve) => this.#drains.push(resolve));
    this.#checkSoon();
    return drained;
  }

  /** Later, since a call may be a few promises away: inside an API's client, or following the one that just ended. */
  #checkSoon(): void {
    if (this.#count > 0 || this.#drains.length === 0) return;
    this.#clock.after(0, () => {
      if (this.#count === 0) for (const resolve of this.#drains.splice(0)) resolve();
    });
  }
}
