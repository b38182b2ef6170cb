import { repeat, type Timer } from '../../base/clock.js';
import { TokenwellError } from '../../base/errors.js';
import type { RlqsAction } from '../../model/rlqs.js';
import type { Engine } from '../engine.js';
import { DEFAULT_RLQS_CAPS, type RlqsCaps, type RlqsLoad, RlqsSession } from './session.js';
import type { Subscription } from './subscription.js';

/** News is gathered for this long, so that a burst of it costs one pass. */
const GATHER_MS = 50;
/** Nothing announces that a dead replica's share has expired, so a proxy that is short asks again. */
const RETRY_MS = 500;
/** Past this many counters with news, every share is worked out again. */
const MAX_NEWS = 10_000;

/** The RLQS streams of one replica. It pushes new shares when limits or other proxies change. */
export class RlqsHub {
  readonly load: RlqsLoad;
  readonly #engine: Engine;
  readonly #sessions = new Map<RlqsSession, (error: unknown) => void>();
  readonly #closing = new Set<Promise<void>>();
  #news: Set<string> | 'everything' = new Set();
  #gathering: Timer | undefined;

  constructor(engine: Engine, caps: Partial<RlqsCaps> = {}) {
    const { store, clock } = engine.context;
    this.#engine = engine;
    this.load = {
      caps: { ...DEFAULT_RLQS_CAPS, ...caps },
      buckets: 0,
      bytes: 0,
      unanswerable: 0,
      capsReached: { streams: 0, buckets: 0 },
    };
    engine.watch(
      (event) => event.kind !== 'freed' && this.#note(event.kind === 'paused' ? event.counter : undefined),
    );
    store.subscribe((event) => event.kind === 'reshare' && this.#note(event.counter));
    repeat(clock, RETRY_MS, () => this.#reassign(({ short }) => short && store.status().healthy));
  }

  get streams(): number {
    return this.#sessions.size;
  }

  open({ send, fail }: { send(actions: RlqsAction[]): void; fail(error: unknown): void }): RlqsSession {
    if (this.streams >= this.load.caps.streams) {
      this.load.capsReached.streams++;
      throw new TokenwellError('QUEUE_FULL', `${this.streams} quota streams are open already`);
    }
    const session = new RlqsSession(this.#engine.context, this.load, send);
    this.#sessions.set(session, fail);
    return session;
  }

  close(session: RlqsSession, { proxyLivesOn = false } = {}): void {
    if (!this.#sessions.delete(session)) return;
    const closing = session.close({ proxyLivesOn }).finally(() => this.#closing.delete(closing));
    this.#closing.add(closing);
  }

  /** Resolves once the store has heard of every stream that was closed. */
  async settled(): Promise<void> {
    await Promise.all(this.#closing);
  }

  #note(counter: string | undefined): void {
    if (this.streams === 0) return;
    if (counter === undefined || this.#news === 'everything' || this.#news.size >= MAX_NEWS)
      this.#news = 'everything';
    else this.#news.add(counter);
    this.#gathering ??= this.#engine.context.clock.inBackground(GATHER_MS, () => {
      const news = this.#news;
      this.#news = new Set();
      this.#gathering = undefined;
      this.#reassign((subscription) => news === 'everything' || news.has(subscription.counter ?? ''));
    });
  }

  #reassign(concerns: (subscription: Subscription) => boolean): void {
    for (const [session, fail] of this.#sessions) session.reassign(concerns).catch(fail);
  }
}
