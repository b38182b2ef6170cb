import { Listeners } from '../base/listeners.js';

/** Whether this replica should be sent traffic. It is ready while nothing stands against it. */
export class Readiness {
  readonly changes = new Listeners<boolean>();
  readonly #reasons = new Set<string>();

  get ready(): boolean {
    return this.#reasons.size === 0;
  }

  /** Why it is not ready. */
  get reasons(): string[] {
    return [...this.#reasons];
  }

  set(reason: string, stands: boolean): void {
    const before = this.ready;
    if (stands) this.#reasons.add(reason);
    else this.#reasons.delete(reason);
    if (this.ready !== before) this.changes.emit(this.ready);
  }
}
