import { type Clock, systemClock } from '../base/clock.js';

/** A terminal's line is redrawn. A log gains a line each time, so it hears less often. */
const TERMINAL_INTERVAL_MS = 200;
const LOG_INTERVAL_MS = 5000;
const CLEAR_LINE = '\r\x1b[K';

interface Output {
  readonly isTTY?: boolean;
  write(text: string): unknown;
}

/** Says how far a replay has come. A short one ends before it says anything. */
export class Progress {
  readonly #output: Output;
  readonly #clock: Clock;
  #shownAtMs: number;
  #done = 0;

  constructor(output: Output, clock = systemClock) {
    this.#output = output;
    this.#clock = clock;
    this.#shownAtMs = clock.monotonicMs();
  }

  /** One more request is done, of about so many. */
  step(expected: number | undefined): void {
    this.#done++;
    const { isTTY } = this.#output;
    const nowMs = this.#clock.monotonicMs();
    if (nowMs - this.#shownAtMs < (isTTY ? TERMINAL_INTERVAL_MS : LOG_INTERVAL_MS)) return;
    this.#shownAtMs = nowMs;
    const share = expected ? ` (${Math.min(99, Math.floor((100 * this.#done) / expected))}%)` : '';
    const text = `Replayed ${this.#done.toLocaleString('en-US')} requests${share}`;
    this.#output.write(isTTY ? `${CLEAR_LINE}${text}` : `${text}\n`);
  }

  end(): void {
    if (this.#output.isTTY) this.#output.write(CLEAR_LINE);
  }
}
