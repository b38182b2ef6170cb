import type { Bytes } from '../../base/bytes.js';
import type { Clock } from '../../base/clock.js';
import { algorithmOf } from '../../counting/algorithms/table.js';
import { spentId } from '../../counting/spent-list.js';
import type { Reading } from '../../model/charge.js';
import type { News } from '../../model/news.js';
import type { Store } from '../../model/store.js';
import { type EngineOptions, isShadow, type Observer } from '../context.js';
import { publicId } from '../counter-id.js';
import type { Resolved } from '../resolve.js';
import { NewsChannel } from './channel.js';

const MAX_CHANNELS = 1000;
/** Clients choose the domain, and every replica keeps it. No real one is this long. */
const MAX_DOMAIN_LENGTH = 1024;
/** What one replica announces under a flood of denied keys. The rest is announced at a later denial. */
export const MAX_ANNOUNCED_A_SECOND = 2000;
/** A counter that has a token again this soon would have it before the news arrived. */
const SHORTEST_NEWS_MS = 5;
const NOTHING: News = { startsOver: false, freed: [], spent: [] };

export interface NewsParts {
  readonly store: Store;
  readonly clock: Clock;
  readonly observer: Observer;
  readonly options: EngineOptions;
}

/** From a reading that was taken for this cost: how long the counter has no token, at the least. */
export function spentForMs({ key }: Resolved, { over, limitIndex, resetMs }: Reading, cost: number): number {
  const limit = key.limits[limitIndex];
  if (!limit || algorithmOf(limit).resetsAtEdge || (over && cost === 1)) return resetMs;
  return Math.min(resetMs, limit.windowMs / limit.requests);
}

/** Decides what is news, and passes it between the store and the processes that listen. */
export class NewsDesk {
  readonly #parts: NewsParts;
  readonly #channels = new Map<Bytes, NewsChannel>();
  #second = { endsAtMs: 0, announced: 0 };

  constructor(parts: NewsParts) {
    this.#parts = parts;
    parts.store.subscribe((event) => event.kind === 'news' && this.#open(event.domain)?.hear(event.news));
  }

  /** Returns the function that stops listening. */
  listen(domain: Bytes, listener: (news: News) => void): () => void {
    return this.#open(domain)?.listen(listener) ?? (() => {});
  }

  /** A process that is about to listen has asked for a lease, which may be the first news for it. */
  expectListener(domain: Bytes): void {
    this.#open(domain)?.hear(undefined);
  }

  /** The counter has no token for this long. */
  spent(item: Resolved, forMs: number): void {
    const { domain, descriptor, rule, key } = item;
    const channel = this.#channels.get(domain);
    if (!channel || forMs < SHORTEST_NEWS_MS) return;
    // A process that has yet to meet the rule would refuse on this word.
    if (isShadow({ rule }, this.#parts)) return;
    const nowMs = this.#parts.clock.monotonicMs();
    if (!channel.isListenedTo(nowMs)) return;
    const counter = publicId(key.id);
    const known = channel.spent.onCounter(counter, nowMs);
    // A wait that has only grown a little is announced again when the first has run out.
    if ((known && known.untilMs - nowMs > forMs / 2) || !this.#mayAnnounce(item, nowMs)) return;
    const id = rule?.steps.some(({ shared }) => shared) ? counter : spentId(domain, descriptor);
    channel.announce({ ...NOTHING, spent: [{ id, counter, forMs }] });
  }

  /** The counter had room at some time after `sinceMs`. That is news if it was said before then to be spent. */
  hasRoom({ domain, key }: Resolved, sinceMs = Number.POSITIVE_INFINITY): void {
    const channel = this.#channels.get(domain);
    const nowMs = this.#parts.clock.monotonicMs();
    if (!channel || channel.spent.isEmpty(nowMs)) return;
    const known = channel.spent.onCounter(publicId(key.id), nowMs);
    if (known && known.heardAtMs < sinceMs) channel.announce({ ...NOTHING, freed: [known.counter] });
  }

  /** Any limit may have been raised. */
  startOver(): void {
    const nowMs = this.#parts.clock.monotonicMs();
    for (const channel of this.#channels.values())
      if (channel.isListenedTo(nowMs)) channel.announce({ ...NOTHING, startsOver: true });
  }

  #mayAnnounce(item: Resolved, nowMs: number): boolean {
    if (nowMs >= this.#second.endsAtMs) this.#second = { endsAtMs: nowMs + 1000, announced: 0 };
    if (++this.#second.announced <= MAX_ANNOUNCED_A_SECOND) return true;
    this.#parts.observer.incident('news_dropped', item);
    return false;
  }

  #open(domain: Bytes): NewsChannel | undefined {
    const known = this.#channels.get(domain);
    if (known || domain.length > MAX_DOMAIN_LENGTH) return known;
    const nowMs = this.#parts.clock.monotonicMs();
    for (const [name, channel] of this.#channels)
      if (!channel.isListenedTo(nowMs)) this.#channels.delete(name);
    if (this.#channels.size >= MAX_CHANNELS) return void this.#parts.observer.incident('news_dropped');
    const channel = new NewsChannel(domain, this.#parts);
    this.#channels.set(domain, channel);
    return channel;
  }
}
