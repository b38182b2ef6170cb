import type { Clock } from '../../base/clock.js';
import type { News, Spent } from '../../model/news.js';

/** News goes at once after a quiet spell, because each millisecond is one in which processes still lend. */
export class NewsBatcher {
  readonly #clock: Clock;
  readonly #gapMs: () => number;
  readonly #send: (news: News) => void;
  /** By counter, the latest word. */
  #latest = new Map<string, { spent: Spent; atMs: number } | 'freed'>();
  #startsOver = false;
  #isScheduled = false;
  #sentAtMs = Number.NEGATIVE_INFINITY;

  constructor(clock: Clock, gapMs: () => number, send: (news: News) => void) {
    this.#clock = clock;
    this.#gapMs = gapMs;
    this.#send = send;
  }

  add({ startsOver, freed, spent }: News): void {
    const atMs = this.#clock.monotonicMs();
    if (startsOver) this.#latest.clear();
    this.#startsOver ||= startsOver;
    for (const counter of freed) this.#latest.set(counter, 'freed');
    for (const item of spent) this.#latest.set(item.counter, { spent: item, atMs });
    if (this.#isScheduled) return;
    this.#isScheduled = true;
    this.#clock.after(this.#sentAtMs + this.#gapMs() - atMs, () => this.#flush());
  }

  #flush(): void {
    const nowMs = this.#clock.monotonicMs();
    const news = { startsOver: this.#startsOver, freed: [] as string[], spent: [] as Spent[] };
    for (const [counter, word] of this.#latest) {
      if (word === 'freed') news.freed.push(counter);
      else news.spent.push({ ...word.spent, forMs: word.spent.forMs - (nowMs - word.atMs) });
    }
    this.#latest = new Map();
    this.#startsOver = false;
    this.#isScheduled = false;
    this.#sentAtMs = nowMs;
    this.#send(news);
  }
}
