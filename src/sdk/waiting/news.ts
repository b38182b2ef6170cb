import type { Timer } from '../../base/clock.js';
import type { FleetEvent } from '../../model/service.js';
import type { Parts } from '../parts.js';

/** The stream of events keeps a process alive, so it is closed this soon after the last wait or turn. */
const LINGER_MS = 200;

export interface Audience {
  hear(event: FleetEvent): void;
  /** Whether it must go on hearing, though no call waits. */
  isListening(): boolean;
}

/** Keeps the server's stream of events open for as long as calls wait. */
export class News {
  readonly #parts: Parts;
  readonly #audience: Audience;
  #waiting = 0;
  #unwatch: (() => void) | undefined;
  #linger: Timer | undefined;

  constructor(parts: Parts, audience: Audience) {
    this.#parts = parts;
    this.#audience = audience;
  }

  arrive(): void {
    this.#waiting++;
    this.#linger?.cancel();
    this.#linger = undefined;
    this.#unwatch ??= this.#parts.server.watch((event) => this.#audience.hear(event));
  }

  leave(): void {
    if (--this.#waiting === 0 && this.#unwatch) this.#stopSoon();
  }

  stop(): void {
    this.#linger?.cancel();
    this.#unwatch?.();
    this.#unwatch = undefined;
  }

  #stopSoon(): void {
    this.#linger = this.#parts.clock.inBackground(LINGER_MS, () =>
      this.#audience.isListening() ? this.#stopSoon() : this.stop(),
    );
  }
}
