import { setTimeout as sleep } from 'node:timers/promises';
import type { Clock } from '../../base/clock.js';
import { pageOf } from '../../counting/crowd.js';
import type { Reading } from '../../model/charge.js';
import type { Lease, LeaseAsk } from '../../model/lease.js';
import { UNIT_MS } from '../../model/limit.js';
import type { Allowance } from '../../model/pace.js';
import type { Settled, Settlement } from '../../model/settlement.js';
import type { Share, ShareAsk } from '../../model/share.js';
import type { SlotAsk, SlotGrant } from '../../model/slot.js';
import type { Charge, Key, Store, StoreEvent, StoreStatus, WeightedKey } from '../../model/store.js';
import type { Booking, Turn, TurnAsk } from '../../model/turn.js';
import { DEFAULT_TIMEOUT_MS } from '../defaults.js';
import {
  bookAcrossShards,
  type Group,
  groupByShard,
  type RoutedLane,
  withinWindow,
} from './across-shards.js';
import { Batcher } from './batcher.js';
import { Charger, readingAt } from './charger.js';
import { eventChannel, place } from './key-layout.js';
import { Link } from './link.js';
import { asAliasRoute, requireScriptedCharges, resetPlainly } from './plain-commands.js';
import type { RedisAddress } from './redis-address.js';
import { encodeEvent, RedisEvents } from './redis-events.js';
import type { Route } from './route.js';
import { SCRIPTS } from './scripts.js';

const CONNECT_WAIT_MS = 1000;
const DEFAULT_GRACE_MS = 1000;

export interface RedisStoreOptions {
  readonly address: RedisAddress;
  /** Takes the keys whose only limit is per second. */
  readonly perSecondAddress?: RedisAddress | undefined;
  readonly prefix?: string | undefined;
  readonly timeoutMs?: number | undefined;
  /** Replaces Redis's own time. Keys with an alias need it, because their names hold the window. */
  readonly clock?: Clock | undefined;
  /** How long a key outlives its use. */
  readonly graceMs?: number | undefined;
  readonly onHealth?: ((problem: string | undefined) => void) | undefined;
  /** Told what cannot work on this deployment, and of keys that it refuses. */
  readonly onNotice?: ((notice: string) => void) | undefined;
}

/** A result ends with what each limit has left. */
function allowancesAtEnd(result: readonly number[], lanes: readonly RoutedLane[]): Allowance[] {
  return lanes
    .flatMap(({ route, weight }) => route.key.limits.map((limit) => ({ limit, weight })))
    .map((drawn, index, all) => ({ ...drawn, left: result.at(index - all.length) ?? 0 }));
}

/** Keeps usage in Redis or Valkey, where any number of replicas share it. */
export class RedisStore implements Store {
  readonly #options: RedisStoreOptions;
  readonly #main: Link;
  readonly #perSecond: Link | undefined;
  readonly #batcher: Batcher;
  readonly #charger: Charger;
  readonly #channel: string;
  readonly #events: RedisEvents;

  private constructor(options: RedisStoreOptions) {
    const { address, perSecondAddress, timeoutMs = DEFAULT_TIMEOUT_MS, onHealth = () => {} } = options;
    this.#options = options;
    const { prefix = '', graceMs = DEFAULT_GRACE_MS, onNotice = () => {} } = options;
    const shared = { prefix, ownClock: options.clock !== undefined, timeoutMs, onHealth, onNotice };
    this.#main = new Link({ address, ...shared });
    this.#perSecond = perSecondAddress && new Link({ address: perSecondAddress, ...shared });
    this.#batcher = new Batcher({ graceMs, timeoutMs });
    this.#charger = new Charger({
      batcher: this.#batcher,
      graceMs,
      route: (key, nowMs) => this.#route(key, nowMs),
    });
    this.#channel = eventChannel(prefix, address.db);
    this.#events = new RedisEvents({
      address: () => this.#main.servers.nextAddress(),
      channel: this.#channel,
      onNotice,
    });
  }

  /** Waits briefly for the connection, and goes on without it: the store connects when it can. */
  static async open(options: RedisStoreOptions): Promise<RedisStore> {
    const store = new RedisStore(options);
    const subscribed = Promise.race([store.#events.tried, sleep(CONNECT_WAIT_MS, undefined, { ref: false })]);
    await Promise.all([subscribed, ...store.#links().map((link) => link.connected(CONNECT_WAIT_MS))]);
    return store;
  }

  charge(charges: readonly Charge[]): Promise<Reading[]> {
    return this.#charger.charge(charges, this.#now());
  }

  async lease(key: Key, ask: LeaseAsk): Promise<Lease> {
    const route = this.#route(key);
    const batch = this.#batcher.batchFor(SCRIPTS.lease, route);
    const page = pageOf(ask.client);
    const rosters = ask.client && {
      roster: batch.roster(route, 'lease'),
      page: page + 1,
      pageRoster: batch.roster(route, 'lease', page),
    };
    const result = await batch.add({ ask, meters: batch.meters(route), ...rosters });
    const [tokens = 0, lifeMs = 0, nowMs = 0, spare = 0, retryMs = 0, sharePerSecond = 0, clients = 0] =
      result.slice(4);
    const allowances = allowancesAtEnd(result, [{ route, weight: 1 }]);
    return {
      ...readingAt(result, 0),
      tokens,
      lifeMs,
      nowMs,
      spare,
      retryMs,
      sharePerSecond,
      clients,
      allowances,
    };
  }

  book(keys: readonly WeightedKey[], ask: TurnAsk): Promise<Booking> {
    const nowMs = this.#now();
    const groups = groupByShard(
      keys.map(({ key, ...drawn }) => ({ route: this.#route(key, nowMs), ...drawn })),
    );
    const [group, other] = groups;
    return group && !other
      ? this.#bookShard(group, ask, false)
      : bookAcrossShards(groups, ask, (...part) => this.#bookShard(...part));
  }

  async pause(key: Key, durationMs: number): Promise<number> {
    const route = this.#route(key);
    requireScriptedCharges(route);
    const batch = this.#batcher.batchFor(SCRIPTS.pause, route);
    const [untilMs = 0] = await batch.add({
      meters: batch.meters(route),
      roster: batch.roster(route, 'turn'),
      durationMs,
    });
    return untilMs;
  }

  async resume(key: Key): Promise<void> {
    const route = this.#route(key);
    const batch = this.#batcher.batchFor(SCRIPTS.resume, route);
    await batch.add({ meters: batch.meters(route), roster: batch.roster(route, 'turn') });
  }

  async settle(key: Key, ask: Settlement<number>): Promise<Settled> {
    const route = this.#route(key);
    const batch = this.#batcher.batchFor(SCRIPTS.settle, route);
    const [applied, othersMayGo, clients = 0] = await batch.add({
      ask,
      meters: batch.meters(route),
      line: batch.roster(route, 'turn'),
      roster: batch.roster(route, 'settlement'),
    });
    return { applied: applied === 1, othersMayGo: othersMayGo === 1, clients };
  }

  async holdSlots(key: Key, ask: SlotAsk, max: number): Promise<SlotGrant> {
    // Slots need no counter, so they stay put when an alias or the limit moves.
    const route = this.#route({ id: key.id, limits: [] });
    const batch = this.#batcher.batchFor(SCRIPTS.holdSlots, route);
    const [granted = 0, othersMayGo, clients = 0] = await batch.add({
      ask,
      roster: batch.roster(route, 'slot'),
      max,
    });
    return { granted, othersMayGo: othersMayGo === 1, clients };
  }

  async share(key: Key, ask: ShareAsk): Promise<Share> {
    const route = this.#route(key);
    requireScriptedCharges(route);
    const batch = this.#batcher.batchFor(SCRIPTS.share, route);
    const job = { ask, meters: batch.meters(route), roster: batch.roster(route, 'share') };
    const [perSecond = 0, duePerSecond = 0, burst = 0, headroom = 0, othersShouldAsk, clients = 0] =
      await batch.add(job);
    return { perSecond, duePerSecond, burst, headroom, othersShouldAsk: othersShouldAsk === 1, clients };
  }

  async reset(key: Key): Promise<void> {
    const route = this.#route(key);
    const aliased = route.link.survey.abilities.scriptProblem ? asAliasRoute(route) : undefined;
    if (aliased) return resetPlainly(aliased);
    const batch = this.#batcher.batchFor(SCRIPTS.reset, route);
    const counters = batch.meters(route).filter((_, index) => index % 3 !== 1);
    await batch.add([...counters, batch.roster(route, 'lease'), batch.roster(route, 'turn')]);
  }

  async publish(event: StoreEvent): Promise<void> {
    const { publishes } = this.#main.survey.abilities;
    if (publishes) await this.#main.publish(this.#channel, encodeEvent(event));
    // Where Redis carries no news, this replica's own clients still get it.
    if (!publishes || !this.#events.standing) this.#events.listeners.emit(event);
  }

  subscribe(listener: (event: StoreEvent) => void): () => void {
    return this.#events.listeners.add(listener);
  }

  status(): StoreStatus {
    const counts: Record<string, number> = {};
    for (const [name, count] of this.#links().flatMap((link) => Object.entries(link.counts))) {
      counts[name] = (counts[name] ?? 0) + count;
    }
    const healthy = this.#links().every((link) => link.healthy);
    const primaries = this.#links().flatMap((link) => link.servers.primaries);
    const partlyUp =
      healthy || (primaries.some(({ answering }) => answering) && primaries.some(({ failure }) => failure));
    return { kind: 'redis', healthy, partlyUp, counts };
  }

  async close(): Promise<void> {
    this.#events.close();
    for (const link of this.#links()) link.close();
  }

  #links(): Link[] {
    return this.#perSecond ? [this.#main, this.#perSecond] : [this.#main];
  }

  #now(): number | undefined {
    const { clock } = this.#options;
    return clock && Math.floor(clock.wallMs());
  }

  #route(key: Key, nowMs = this.#now()): Route {
    const perSecond =
      !key.partOfList && key.limits.length === 1 && key.limits[0]?.windowMs === UNIT_MS.second;
    const link = (perSecond && this.#perSecond) || this.#main;
    const { hashSlot, stem, alias, anchor } = place(key, {
      prefix: this.#options.prefix ?? '',
      abilities: link.survey.abilities,
      nowMs: nowMs ?? 0,
    });
    return { key, link, nowMs, hashSlot, stem, alias, anchor };
  }

  async #bookShard(group: Group<RoutedLane>, ask: TurnAsk, trial: boolean): Promise<Booking> {
    for (const { route } of group) requireScriptedCharges(route);
    const batch = this.#batcher.batchFor(SCRIPTS.book, group[0].route);
    const lanes = group.map(({ route, weight, costs }) => ({
      meters: batch.meters(route),
      roster: batch.roster(route, 'turn'),
      weight,
      costs,
    }));
    const [nowMs = 0, waitMs = 0, clients = 0, ...times] = await batch.add({
      ask: withinWindow(group, ask),
      lanes,
      trial,
    });
    const allowances = allowancesAtEnd(times, ask.costs.length > 0 ? group : []);
    const turns: Turn[] = [];
    for (let at = 0; at < times.length - allowances.length; at += 2) {
      turns.push({ atMs: nowMs + (times[at] ?? 0), untilMs: nowMs + (times[at + 1] ?? 0) });
    }
    return { nowMs, turns, waitMs, clients, allowances };
  }
}
