import type { Bytes } from '../../base/bytes.js';
import { type Clock, repeat, type Timer } from '../../base/clock.js';
import { Listeners } from '../../base/listeners.js';
import { SpentList } from '../../counting/spent-list.js';
import type { News } from '../../model/news.js';
import type { Store } from '../../model/store.js';
import { NewsBatcher } from './batcher.js';

/** A replica with listeners says so this often, and is believed through two missed times. */
const HEARTBEAT_MS = 3000;
const LISTENED_MS = 3.5 * HEARTBEAT_MS;
/** Between two messages to the other replicas. */
const PUBLISH_GAP_MS = 1;
/** The gap grows with the listeners, so that telling them takes a bounded part of the thread. */
const GAP_MS_A_LISTENER = 0.1;
/** A new listener is told of this many spent counters: few enough to encode without holding up calls. */
const RECALLED = 2000;

/** One domain's news on one replica: what is known, what goes to the other replicas, and who is told. */
export class NewsChannel {
  readonly spent = new SpentList();
  readonly #domain: Bytes;
  readonly #store: Store;
  readonly #clock: Clock;
  readonly #listeners = new Listeners<News>();
  readonly #toReplicas: NewsBatcher;
  readonly #toListeners: NewsBatcher;
  #heartbeat: Timer | undefined;
  #listenedUntilMs = 0;

  constructor(domain: Bytes, { store, clock }: { store: Store; clock: Clock }) {
    this.#domain = domain;
    this.#store = store;
    this.#clock = clock;
    this.#toReplicas = new NewsBatcher(
      clock,
      () => PUBLISH_GAP_MS,
      (news) => this.#publish(news),
    );
    const gapMs = () => this.#listeners.size * GAP_MS_A_LISTENER;
    this.#toListeners = new NewsBatcher(clock, gapMs, (news) => this.#listeners.emit(news));
  }

  /** On any replica. Nothing is announced in a domain that only Envoy uses. */
  isListenedTo(nowMs: number): boolean {
    return this.#listeners.size > 0 || nowMs < this.#listenedUntilMs;
  }

  listen(listener: (news: News) => void): () => void {
    const remove = this.#listeners.add(listener);
    if (!this.#heartbeat) this.#publish(undefined);
    this.#heartbeat ??= repeat(this.#clock, HEARTBEAT_MS, () => this.#publish(undefined));
    listener({ startsOver: true, freed: [], spent: this.spent.recall(RECALLED, this.#clock.monotonicMs()) });
    return () => {
      remove();
      if (this.#listeners.size > 0) return;
      this.#heartbeat?.cancel();
      this.#heartbeat = undefined;
    };
  }

  announce(news: News): void {
    this.spent.apply(news, this.#clock.monotonicMs());
    this.#toReplicas.add(news);
  }

  /** From any replica, this one included, so that all hear it in one order. */
  hear(news: News | undefined): void {
    const nowMs = this.#clock.monotonicMs();
    if (!news) this.#listenedUntilMs = nowMs + LISTENED_MS;
    else this.spent.apply(news, nowMs);
    if (news && this.#listeners.size > 0) this.#toListeners.add(news);
  }

  #publish(news: News | undefined): void {
    // Where the store carries no messages, this replica's own listeners are still told.
    this.#store.publish({ kind: 'news', domain: this.#domain, news }).catch(() => this.hear(news));
  }
}
