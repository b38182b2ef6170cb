export interface PendingTimer {
  readonly atMs: number;
  /** Timers that are due together fire in the order in which they were set. */
  readonly order: number;
  readonly background: boolean;
  callback: (() => void) | undefined;
}

function before(a: PendingTimer, b: PendingTimer): boolean {
  return a.atMs < b.atMs || (a.atMs === b.atMs && a.order < b.order);
}

/** A binary heap with the next timer on top. */
export class TimerHeap {
  readonly #timers: PendingTimer[] = [];

  get next(): PendingTimer | undefined {
    return this.#timers[0];
  }

  add(timer: PendingTimer): void {
    const timers = this.#timers;
    let index = timers.length;
    while (index > 0) {
      const parent = timers[(index - 1) >> 1] as PendingTimer;
      if (before(parent, timer)) break;
      timers[index] = parent;
      index = (index - 1) >> 1;
    }
    timers[index] = timer;
  }

  removeNext(): void {
    const timers = this.#timers;
    const last = timers.pop();
    if (!last || timers.length === 0) return;
    let index = 0;
    for (let left = 1; left < timers.length; left = 2 * index + 1) {
      const right = left + 1;
      const child =
        right < timers.length && before(timers[right] as PendingTimer, timers[left] as PendingTimer)
          ? right
          : left;
      if (before(last, timers[child] as PendingTimer)) break;
      timers[index] = timers[child] as PendingTimer;
      index = child;
    }
    timers[index] = last;
  }
}
