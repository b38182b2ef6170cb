import { randomUUID } from 'node:crypto';
import { type Clock, repeat, type Timer } from '../../base/clock.js';
import { hasCode, TokenwellError } from '../../base/errors.js';
import { MAX_UINT32 } from '../../model/limit.js';
import type { Prefetched, Service } from '../../model/service.js';
import { RETRY_MS } from '../../waiting/queue.js';
import type { Monitor } from '../monitor.js';
import type { Settings } from '../settings.js';
import type { Account, KnownDescriptor, Taker } from './account.js';
import { DescriptorTable } from './descriptor-table.js';
import { plainTerms } from './plain-terms.js';
import { applyReply, type LeaseRequest, probeFor, refillFor } from './refill.js';

const LEASE_LIFE_MS = 2000;
/** The reports travel in a header, and proxies cap those. */
const MAX_BATCH_KEYS = 100;
const MAX_BATCH_BYTES = 1024 * 1024;
/** Keys wait their turn behind this many calls, and so share fewer, larger ones. */
const MAX_CALLS_IN_FLIGHT = 64;
const RETURN_INTERVAL_MS = 200;
const IDLE_SWEEP_MS = 60_000;

export interface RefillerParts {
  readonly service: Service;
  readonly clock: Clock;
  readonly settings: Settings;
  readonly monitor: Monitor;
}

/** Keeps pools filled: gathers the keys that need the server into calls, and applies the replies. */
export class Refiller {
  readonly table: DescriptorTable;
  /** The fault of the call whose takers are being woken. */
  fault: TokenwellError | undefined;
  failedAtMs = Number.NEGATIVE_INFINITY;
  readonly #parts: RefillerParts;
  readonly #client = randomUUID();
  #sequence = 0;
  /** In line for the next call: accounts to refill, and keys to ask about. */
  readonly #due = new Set<Account | KnownDescriptor>();
  readonly #probes = new Map<KnownDescriptor, Taker[]>();
  /** Accounts with tokens that must go back if they expire. */
  readonly #holding = new Set<Account>();
  readonly #inFlight = new Set<Promise<void>>();
  #flush: Timer | undefined;
  readonly #timers: Timer[];
  #closed = false;

  constructor(parts: RefillerParts) {
    const { clock, settings } = parts;
    this.#parts = parts;
    this.table = new DescriptorTable(settings, (account) => this.#retire(account));
    this.#timers = [
      repeat(clock, RETURN_INTERVAL_MS, () => this.#returnExpired()),
      repeat(clock, IDLE_SWEEP_MS, () => this.table.sweep(clock.monotonicMs())),
    ];
  }

  /** Refills an account, unless that is under way. In an outage one call at a time looks for the server. */
  refill(account: Account, nowMs: number): void {
    if (account.refilling || this.#closed) return;
    const urgent = account.takers.length + account.surplus > 0;
    if (!urgent && this.#holdsOff(nowMs)) return;
    const delayMs = account.policy.reportAtMs - nowMs;
    if (urgent || delayMs <= 0) this.#enqueue(account);
    else account.refillTimer ??= this.#parts.clock.inBackground(delayMs, () => this.#enqueue(account));
  }

  /** Returns tokens that were leased for a call that another key then refused. */
  giveBack(account: Account, tokens: number, nowMs: number): void {
    if (!account.policy.settles) return;
    account.surplus += tokens;
    this.refill(account, nowMs);
  }

  /** Asks again which rule applies to a key. */
  recheck(key: KnownDescriptor, nowMs: number, taker?: Taker): void {
    if (key.account.key === key) {
      if (taker) key.account.takers.push(taker);
      this.refill(key.account, nowMs);
    } else if (this.#probes.has(key)) {
      if (taker) this.#probes.get(key)?.push(taker);
    } else if (taker || !this.#holdsOff(nowMs)) {
      this.#probes.set(key, taker ? [taker] : []);
      this.#enqueue(key);
    }
  }

  /** Wakes every taker, then settles every account. */
  async close(): Promise<void> {
    this.#closed = true;
    for (const timer of this.#timers) timer.cancel();
    const accounts = new Set([...this.#holding, ...Array.from(this.table.keys, (key) => key.account)]);
    for (const takers of [...this.#probes.values(), ...Array.from(accounts, (account) => account.takers)])
      wakeAll(takers);
    for (const account of accounts) this.#retire(account);
    while (this.#inFlight.size > 0 || (this.#due.size > 0 && !this.#parts.monitor.failure)) {
      if (!this.#parts.monitor.failure) this.#send();
      await Promise.all(this.#inFlight);
    }
    this.#flush?.cancel();
  }

  #holdsOff(nowMs: number): boolean {
    const busy = this.#inFlight.size > 0 || this.#due.size > 0;
    return nowMs < this.failedAtMs + RETRY_MS || (this.#parts.monitor.failure !== undefined && busy);
  }

  #enqueue(item: Account | KnownDescriptor): void {
    if ('pool' in item) {
      item.refillTimer?.cancel();
      item.refillTimer = undefined;
      item.refilling = true;
    }
    this.#due.add(item);
    this.#flush ??= this.#parts.clock.after(0, () => this.#send());
  }

  #retire(account: Account): void {
    account.retired = true;
    account.refillTimer?.cancel();
    const { policy, pool, lastLease } = account;
    const { clock, monitor } = this.#parts;
    const competes = lastLease !== undefined && clock.monotonicMs() < lastLease.receivedAtMs + LEASE_LIFE_MS;
    const gives = monitor.extension && (competes || pool.tokens + account.unspent > 0);
    if (policy.settles && !account.refilling && !monitor.failure && (account.owed > 0 || gives))
      this.#enqueue(account);
  }

  #returnExpired(): void {
    const nowMs = this.#parts.clock.monotonicMs();
    for (const account of this.#holding) {
      account.expire(nowMs);
      if (account.pool.tokens + account.unspent + account.owed === 0 || account.retired)
        this.#holding.delete(account);
      else if (account.owed > 0 || (account.unspent > 0 && this.#parts.monitor.extension))
        this.refill(account, nowMs);
      else if (this.#parts.monitor.extension === false) account.unspent = 0;
    }
  }

  #send(): void {
    const { clock, monitor } = this.#parts;
    this.#flush?.cancel();
    this.#flush = undefined;
    while (this.#due.size > 0 && this.#inFlight.size < MAX_CALLS_IN_FLIGHT) {
      const nowMs = clock.monotonicMs();
      const state = { extension: monitor.extension, sequence: ++this.#sequence };
      const batch: LeaseRequest[] = [];
      let bytes = 0;
      for (const item of this.#due) {
        this.#due.delete(item);
        const refill = 'pool' in item ? refillFor(item, state, nowMs) : probeFor(item);
        batch.push(refill);
        bytes += refill.descriptor.entries.reduce(
          (sum, { key, value }) => sum + key.length + value.length,
          0,
        );
        // Without the extension, `replaces` would act between keys of unrelated requests.
        if (!state.extension || batch.length >= MAX_BATCH_KEYS || bytes >= MAX_BATCH_BYTES) break;
      }
      const call = this.#call(batch, nowMs).then(() => {
        this.#inFlight.delete(call);
        if (this.#due.size > 0 && !this.#closed) this.#send();
      });
      this.#inFlight.add(call);
    }
  }

  async #call(batch: readonly LeaseRequest[], sentAtMs: number): Promise<void> {
    const { service, settings, monitor, clock } = this.#parts;
    const descriptors = batch.map(({ descriptor }) => descriptor);
    // An older server reads only the request's cost.
    const cost = batch.length === 1 ? Math.min(MAX_UINT32, descriptors[0]?.cost ?? 0) : 0;
    const identity = settings.strategy === 'adaptive' ? { client: this.#client, lifeMs: LEASE_LIFE_MS } : {};
    const request = {
      call: { domain: settings.domain, descriptors, cost },
      ...identity,
      reports: batch.map(({ report }) => report),
    };
    let stranded: (Account | KnownDescriptor)[] = [];
    try {
      this.#accept(batch, await monitor.track(service.prefetch(request)), sentAtMs);
    } catch (error) {
      this.fault = error as TokenwellError;
      this.failedAtMs = clock.monotonicMs();
      // Those behind it would each wait for a timeout of their own.
      if (hasCode(error, 'UNAVAILABLE')) stranded = [...this.#due];
      for (const item of stranded) this.#due.delete(item);
    }
    this.#finish([...batch.map(({ account, key }) => account ?? key), ...stranded]);
    this.fault = undefined;
  }

  #accept(batch: readonly LeaseRequest[], { verdict, terms }: Prefetched, sentAtMs: number): void {
    const receivedAtMs = this.#parts.clock.monotonicMs();
    this.#parts.monitor.sawExtension(terms !== undefined);
    if (!terms && (batch.length > 1 || batch[0]?.descriptor.bucket)) {
      const code = batch.length > 1 ? 'UNAVAILABLE' : 'UNSUPPORTED';
      throw new TokenwellError(code, 'the server lacks the prefetch extension');
    }
    batch.forEach((refill, index) => {
      // Some servers send no statuses at all; then nothing may be remembered as unlimited.
      const status = verdict.statuses[index] ?? {
        over: verdict.over,
        limit: { requests: 1, windowMs: 1000, name: '' },
        remaining: 0,
        resetMs: 0,
      };
      const granted = terms ? (status.quota?.tokens ?? 0) : Number(!status.over) * refill.wanted;
      const keyTerms = terms?.[index] ?? plainTerms(status, refill.descriptor.entries.length);
      applyReply(this.table, refill, { status, terms: keyTerms, granted, sentAtMs, receivedAtMs });
    });
  }

  /** Every pool of the call is filled before any taker wakes, because a taker may need several. */
  #finish(items: readonly (Account | KnownDescriptor)[]): void {
    const accounts = items.filter((item) => 'pool' in item);
    const waiting = items.map((item) =>
      'pool' in item ? item.takers.splice(0) : (this.#probes.get(item) ?? []),
    );
    for (const item of items) if (!('pool' in item)) this.#probes.delete(item);
    for (const account of accounts) account.refilling = false;
    for (const takers of waiting) wakeAll(takers);
    const nowMs = this.#parts.clock.monotonicMs();
    for (const account of accounts) {
      account.fellShort = false;
      const current = account.key.account;
      if (!current.policy.settles) continue;
      if (!current.retired) this.#holding.add(current);
      if (this.fault || current.refilling) continue;
      if (current.retired && current.debt + current.pool.tokens > 0) this.#retire(current);
      else if (current.debt + current.surplus > 0) this.refill(current, nowMs);
    }
  }
}

function wakeAll(takers: Taker[]): void {
  for (const taker of takers.splice(0)) taker.wake();
}
