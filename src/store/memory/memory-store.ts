import { type Clock, repeat, type Timer } from '../../base/clock.js';
import { Listeners } from '../../base/listeners.js';
import { algorithmOf } from '../../counting/algorithms/table.js';
import { applyCharge, applyCharges } from '../../counting/charge.js';
import { type Counter, emptyCounter, type Meter } from '../../counting/counter.js';
import { pageOf } from '../../counting/crowd.js';
import { applyLease } from '../../counting/lease.js';
import type { LeaseMember } from '../../counting/lease-roster.js';
import type { Lane, TurnMember } from '../../counting/line.js';
import { advance, expiryMs, room } from '../../counting/meter.js';
import { applyPause, applyResume } from '../../counting/pause.js';
import { read } from '../../counting/reading.js';
import { emptyRoster } from '../../counting/roster.js';
import { applySettlement, type SettlementMember } from '../../counting/settlement.js';
import { applyShare, type ShareMember } from '../../counting/share.js';
import { applySlots, type SlotMember } from '../../counting/slot.js';
import { bookTurns } from '../../counting/turn.js';
import type { Reading } from '../../model/charge.js';
import type { Lease, LeaseAsk } from '../../model/lease.js';
import type { Settled, Settlement } from '../../model/settlement.js';
import type { Share, ShareAsk } from '../../model/share.js';
import type { SlotAsk, SlotGrant } from '../../model/slot.js';
import type { Charge, Key, Store, StoreEvent, StoreStatus, WeightedKey } from '../../model/store.js';
import type { Booking, TurnAsk } from '../../model/turn.js';
import { rosterTag, shapeOf } from '../counter-names.js';
import { DEFAULT_MAX_KEYS } from '../defaults.js';
import { type Bookmark, CounterTable } from './counter-table.js';
import { RosterMap } from './roster-map.js';

const SWEEP_INTERVAL_MS = 250;
const SWEEP_ROWS = 5000;
const SWEEP_ROSTERS = 1000;

/** Keeps usage in this process. Operations are atomic because none of them waits. */
export class MemoryStore implements Store {
  readonly table: CounterTable;
  readonly #clock: Clock;
  readonly #leases = new RosterMap<LeaseMember>();
  readonly #turns = new RosterMap<TurnMember>();
  readonly #slots = new RosterMap<SlotMember>();
  readonly #shares = new RosterMap<ShareMember>();
  readonly #settlements = new RosterMap<SettlementMember>();
  readonly #rosters = [this.#leases, this.#turns, this.#slots, this.#shares, this.#settlements];
  readonly #listeners = new Listeners<StoreEvent>();
  readonly #sweeper: Timer;

  constructor({ clock, maxKeys = DEFAULT_MAX_KEYS }: { clock: Clock; maxKeys?: number | undefined }) {
    this.#clock = clock;
    this.table = new CounterTable(maxKeys);
    this.#sweeper = repeat(clock, SWEEP_INTERVAL_MS, () => {
      const nowMs = this.#now();
      this.table.sweep(SWEEP_ROWS, nowMs);
      for (const rosters of this.#rosters) rosters.sweep(SWEEP_ROSTERS, nowMs);
    });
  }

  async charge(charges: readonly Charge[]): Promise<Reading[]> {
    return this.chargeNow(charges);
  }

  /** `charge`, for a caller that cannot wait. */
  chargeNow(charges: readonly Charge[]): Reading[] {
    const nowMs = this.#now();
    const repeats =
      charges.length > 1 &&
      charges.some(({ key }, index) => charges.findIndex((c) => c.key.id === key.id) < index);
    const opened = repeats ? new Map<string, Counter>() : undefined;
    const metersOf = charges.map(({ key }) => this.#load(key, nowMs, opened));
    const readings = applyCharges(charges, metersOf, nowMs);
    charges.forEach(({ key }, index) => {
      this.#save(key, metersOf[index] ?? [], nowMs, readings[index]?.over);
    });
    return readings;
  }

  /** The same for one key and a cost above zero. Most such calls find a lone fixed window with room. */
  chargeOneNow(key: Key, cost: number, bookmark: Bookmark): Reading {
    const nowMs = this.#now();
    const capacity = key.limits[0]?.capacity ?? 0;
    const isMarked = this.table.holds(bookmark) || this.#markLoneWindow(key, bookmark);
    const quick = isMarked && this.table.spendInPlace(bookmark.row, cost, capacity, nowMs);
    return quick || this.#chargeOne(key, cost, nowMs);
  }

  #markLoneWindow({ id, limits }: Key, bookmark: Bookmark): boolean {
    const limit = limits.length === 1 ? limits[0] : undefined;
    return !!limit && algorithmOf(limit).resetsAtEdge && this.table.mark(bookmark, id, shapeOf(limit));
  }

  #chargeOne(key: Key, cost: number, nowMs: number): Reading {
    const meters = this.#load(key, nowMs);
    const reading = applyCharge(meters, cost, nowMs);
    this.#save(key, meters, nowMs, reading.over);
    return reading;
  }

  /** Whether each charge would fit on its own, and what is left. It spends nothing. */
  lookNow(charges: readonly Charge[]): Reading[] {
    const nowMs = this.#now();
    return charges.map(({ key, cost }) => {
      const meters = this.#load(key, nowMs);
      const over = meters.some((meter) => room(meter, nowMs) < cost);
      return read(meters, cost, over, nowMs);
    });
  }

  async lease(key: Key, ask: LeaseAsk): Promise<Lease> {
    const nowMs = this.#now();
    const meters = this.#load(key, nowMs);
    const page = pageOf(ask.client);
    const open = (name: string) => this.#leases.open(name, nowMs);
    const main = ask.client === '' ? emptyRoster<LeaseMember>() : open(leaseRosterName(key));
    const lease = applyLease(
      ask,
      meters,
      { main, page, openPage: () => open(leaseRosterName(key, page)) },
      nowMs,
    );
    this.#save(key, meters, nowMs, lease.over);
    return lease;
  }

  async book(keys: readonly WeightedKey[], ask: TurnAsk): Promise<Booking> {
    const nowMs = this.#now();
    // Leaving the line touches no counter, as on Redis.
    const touched =
      ask.costs.length > 0 ? keys : keys.map((one) => ({ ...one, key: { ...one.key, limits: [] } }));
    const lanes = touched.map((one) => ({ ...one, ...this.#lane(one.key, one.weight, nowMs) }));
    const booking = bookTurns(ask, lanes, nowMs);
    for (const { key, meters } of lanes) {
      this.#save(key, meters, nowMs);
      this.#turns.close(key.id, nowMs);
    }
    return booking;
  }

  async pause(key: Key, durationMs: number): Promise<number> {
    const nowMs = this.#now();
    const lane = this.#lane(key, 1, nowMs);
    applyPause(lane, nowMs + durationMs, nowMs);
    this.#save(key, lane.meters, nowMs);
    return lane.line.markMs;
  }

  async resume(key: Key): Promise<void> {
    const nowMs = this.#now();
    const lane = this.#lane(key, 1, nowMs);
    applyResume(lane, nowMs);
    this.#save(key, lane.meters, nowMs);
    this.#turns.close(key.id, nowMs);
  }

  async settle(key: Key, settlement: Settlement<number>): Promise<Settled> {
    const nowMs = this.#now();
    const lane = this.#lane(key, 1, nowMs);
    const settled = applySettlement(settlement, lane, this.#settlements.open(key.id, nowMs), nowMs);
    this.#save(key, lane.meters, nowMs);
    this.#turns.close(key.id, nowMs);
    return settled;
  }

  async holdSlots(key: Key, ask: SlotAsk, max: number): Promise<SlotGrant> {
    const nowMs = this.#now();
    const lease = applySlots(ask, this.#slots.open(key.id, nowMs), max, nowMs);
    this.#slots.close(key.id, nowMs);
    return lease;
  }

  async share(key: Key, ask: ShareAsk): Promise<Share> {
    const nowMs = this.#now();
    const meters = this.#load(key, nowMs);
    const share = applyShare(ask, meters, this.#shares.open(key.id, nowMs), nowMs);
    this.#save(key, meters, nowMs);
    this.#shares.close(key.id, nowMs);
    return share;
  }

  async reset(key: Key): Promise<void> {
    const meters = key.limits.map((limit) => ({ limit, counter: emptyCounter() }));
    this.#save(key, meters, this.#now());
    this.#leases.delete(leaseRosterName(key));
    this.#turns.delete(key.id);
  }

  async publish(event: StoreEvent): Promise<void> {
    this.#listeners.emit(event);
  }

  subscribe(listener: (event: StoreEvent) => void): () => void {
    return this.#listeners.add(listener);
  }

  status(): StoreStatus {
    const rosterEvictions = this.#rosters.reduce((sum, { evictions }) => sum + evictions, 0);
    const counts = { key_evictions: this.table.evictions, roster_evictions: rosterEvictions };
    return { kind: 'memory', healthy: true, keys: this.table.size, counts };
  }

  async close(): Promise<void> {
    this.#sweeper.cancel();
  }

  /** Whole milliseconds, as on Redis. */
  #now(): number {
    return Math.floor(this.#clock.wallMs());
  }

  #lane(key: Key, weight: number, nowMs: number): Lane {
    return { meters: this.#load(key, nowMs), line: this.#turns.open(key.id, nowMs), weight };
  }

  /** `opened` makes two descriptors of one call see the same counter. */
  #load(key: Key, nowMs: number, opened?: Map<string, Counter>): Meter[] {
    return key.limits.map((limit) => {
      const shape = shapeOf(limit);
      const row = this.table.find(key.id, shape);
      const counter =
        opened?.get(`${shape} ${key.id}`) ?? (row < 0 ? emptyCounter() : this.table.counterAt(row));
      opened?.set(`${shape} ${key.id}`, counter);
      const meter = { limit, counter };
      advance(meter, nowMs);
      return meter;
    });
  }

  #save(key: Key, meters: readonly Meter[], nowMs: number, refused = false): void {
    for (const meter of meters) {
      const shape = shapeOf(meter.limit);
      const untilMs = expiryMs(meter, nowMs);
      let row = this.table.find(key.id, shape);
      if (untilMs > 0) {
        const { capacity } = meter.limit;
        const left = Math.max(0, Math.floor(room(meter, nowMs)));
        // A look is not refused, but the caller is no less over for it.
        const isOver = refused || (left === 0 && row >= 0 && this.table.worthAt(row) > 1);
        // A limit of zero refuses as well without its counter.
        const worth = capacity === 0 ? 0 : 1 - left / capacity + Number(isOver);
        if (row < 0) row = this.table.insert(key.id, shape, nowMs);
        this.table.write(row, meter.counter, untilMs, worth);
      } else if (row >= 0) this.table.remove(row);
    }
  }
}

function leaseRosterName(key: Key, page?: number): string {
  return `${key.id} ${rosterTag('lease', key, page)}`;
}
