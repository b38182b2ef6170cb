import { hasCode, TokenwellError } from '../../base/errors.js';
import type { Verdict } from '../../model/call.js';
import { queueFullError } from '../../waiting/queues.js';
import type { Decision } from '../api.js';
import type { Account, KnownDescriptor } from './account.js';
import { conclude, type Draw, drawsOf, NO_LIMIT, rejects, shortfallOf } from './draws.js';
import { Refiller, type RefillerParts } from './refiller.js';

/** `take` acts on terms no older than this. */
const TERMS_LIFE_MS = 3000;
/** With no failure this recent, nothing is looking for the server, so a `take` tries it. */
const OUTAGE_NEWS_MS = 2000;
/** A `take` whose tokens keep going to others is refused after this many refills. */
const MAX_ROUNDS = 16;

export function closedError(): TokenwellError {
  return new TokenwellError('CLOSED', 'the limiter is closed');
}

function directDecision({ over, statuses }: Verdict): Decision {
  const limited = statuses.filter((status) => status.limit && (status.over || !over));
  const [binding] = limited.sort((a, b) => (over ? b.resetMs - a.resetMs : a.remaining - b.remaining));
  const limit = binding?.limit?.requests ?? NO_LIMIT.limit;
  const { remaining = over ? 0 : NO_LIMIT.remaining, resetMs = 0 } = binding ?? {};
  return {
    allowed: !over,
    limit,
    remaining,
    retryAfterMs: over ? resetMs || 1000 : 0,
    resetMs,
    source: 'server',
  };
}

/** `check` and `take`: decisions on prefetched tokens. */
export class Decider {
  readonly refiller: Refiller;
  readonly #parts: RefillerParts;
  #closed = false;

  constructor(parts: RefillerParts) {
    this.#parts = parts;
    this.refiller = new Refiller(parts);
  }

  /** The hot path: one known key whose pool has plenty. It makes no promise, timer or string. */
  fromPool(key: KnownDescriptor, cost: number, nowMs: number): Decision | undefined {
    const { account } = key;
    const { pool } = account;
    if (nowMs >= key.trustedUntilMs || nowMs >= pool.nextExpiryMs || this.#closed) return undefined;
    if (account.lastLease) {
      if (pool.tokens === 0 || pool.tokens - cost < account.policy.lowWater) return undefined;
      account.demanded += cost;
      pool.spend(cost);
    } else if (key.terms?.kind === 'limited') return undefined;
    key.used = true;
    this.#parts.monitor.sources.pool++;
    return account.allow('pool', nowMs);
  }

  /** The hot path of a spike: one known key whose pool is empty and whose refill is on its way. */
  onCredit(key: KnownDescriptor, cost: number, nowMs: number): Decision | undefined {
    const { account } = key;
    const { monitor } = this.#parts;
    const open = account.refilling && account.pool.tokens === 0 && !monitor.failure && !this.#closed;
    if (!open || cost !== 1 || account.owed + 1 > account.policy.creditLine || nowMs < account.pausedUntilMs)
      return undefined;
    account.demanded++;
    account.debt++;
    monitor.sources.credit++;
    return account.allow('credit', nowMs);
  }

  check(keys: readonly KnownDescriptor[], cost: number, nowMs: number): Decision {
    const { monitor } = this.#parts;
    const draws = this.#begin(keys, cost, nowMs);
    if (monitor.failure) return this.#withoutServer(draws, nowMs);
    for (const draw of draws) {
      const { account } = draw;
      // A cost of zero asks whether one more would pass.
      const shortfall = Math.max(1, draw.tokens) - account.pool.tokens;
      if (shortfall <= 0) draw.source = 'pool';
      else if (nowMs >= account.pausedUntilMs && account.policy.mayBorrow(shortfall, nowMs))
        draw.source = 'credit';
    }
    return monitor.record(conclude(draws, 'pool', nowMs));
  }

  take(keys: readonly KnownDescriptor[], cost: number, nowMs: number): Promise<Decision> {
    const { monitor, settings, clock } = this.#parts;
    const outage =
      monitor.failure?.code === 'UNAVAILABLE' && nowMs < this.refiller.failedAtMs + OUTAGE_NEWS_MS;
    if ((cost === 0 && !outage) || monitor.extension === false) return this.#direct(keys, cost);
    const draws = this.#begin(keys, cost, nowMs, false);
    if (outage) {
      for (const { account } of draws) this.refiller.refill(account, nowMs);
      return Promise.resolve(this.#withoutServer(draws, nowMs));
    }
    if (monitor.waiters >= settings.maxWaiters) {
      monitor.overflows++;
      throw queueFullError(settings.maxWaiters);
    }
    return new Promise((resolve, reject) => {
      let rounds = 0;
      let pending = 0;
      let fault: TokenwellError | undefined;
      const leasedOn = new Set<Account>();
      const attempt = () => {
        const timeMs = rounds > 0 ? clock.monotonicMs() : nowMs;
        if (this.#closed) return reject(closedError());
        if (fault?.code === 'UNAVAILABLE') return resolve(this.#withoutServer(drawsOf(keys, cost), timeMs));
        if (fault) return reject(fault);
        const result = this.#tryTake(keys, cost, { rounds: rounds++, wake, leasedOn }, timeMs);
        if (typeof result !== 'number') return resolve(result);
        pending = result;
        monitor.waiters++;
      };
      const wake = () => {
        fault ??= this.refiller.fault;
        if (--pending > 0) return;
        monitor.waiters--;
        attempt();
      };
      attempt();
    });
  }

  /** Stops this process's own draws at once, rather than at their next refill. */
  pause(keys: readonly KnownDescriptor[], untilMs: number): void {
    for (const { terms, account } of keys) {
      if (terms?.shadow) continue;
      account.pausedUntilMs = Math.max(account.pausedUntilMs, untilMs);
      account.expire(Number.POSITIVE_INFINITY);
    }
  }

  close(): Promise<void> {
    this.#closed = true;
    return this.refiller.close();
  }

  /** Counts the demand, and starts whatever refills it calls for. */
  #begin(keys: readonly KnownDescriptor[], cost: number, nowMs: number, refillWhenShort = true): Draw[] {
    if (this.#closed) throw closedError();
    const draws = drawsOf(keys, cost);
    for (const draw of draws) {
      const { account, tokens } = draw;
      account.expire(nowMs);
      account.demanded += tokens;
      const wanted = account.policy.wantsRefill(tokens, nowMs);
      if (wanted && (refillWhenShort || shortfallOf(draw) <= 0)) this.refiller.refill(account, nowMs);
    }
    for (const key of keys) {
      key.used = true;
      // The classic policy refills by its own rules alone.
      const leftToPolicy = !key.account.policy.settles && key.account.lastLease && key.account.key === key;
      if (nowMs >= key.trustedUntilMs && !leftToPolicy) this.refiller.recheck(key, nowMs);
    }
    return draws;
  }

  /** A decision, or how many refills must come back before the next try. */
  #tryTake(
    keys: readonly KnownDescriptor[],
    cost: number,
    { rounds, wake, leasedOn }: { rounds: number; wake(): void; leasedOn: Set<Account> },
    nowMs: number,
  ): Decision | Promise<Decision> | number {
    const { monitor } = this.#parts;
    const draws = drawsOf(keys, cost);
    for (const { account } of draws) account.expire(nowMs);
    const holds = (key: KnownDescriptor) => key.account.key === key && key.account.pool.tokens > 0;
    const unsure = keys.filter((key) => nowMs >= key.confirmedAtMs + TERMS_LIFE_MS && !holds(key));
    const short = draws.filter((draw) => shortfallOf(draw) > 0);
    const refused = short.filter(
      (draw) => rounds >= MAX_ROUNDS || draw.account.refuses(shortfallOf(draw), nowMs),
    );
    const open = short.filter((draw) => !refused.includes(draw) && draw.role !== 'advisory');
    const settled =
      unsure.length === 0 && (open.length === 0 || rejects(draws, (draw) => refused.includes(draw)));
    if (monitor.extension === false && (!settled || keys.length > 1)) return this.#direct(keys, cost);

    if (settled || rounds >= MAX_ROUNDS) {
      for (const draw of draws) {
        // One that is still open is not why the call fails, and a shadow rule is counted afterwards.
        if (shortfallOf(draw) <= 0 || open.includes(draw)) draw.source = 'pool';
        else if (draw.role === 'advisory' && !refused.includes(draw)) draw.source = 'credit';
      }
      for (const { account, source } of short) if (source === 'credit') this.refiller.refill(account, nowMs);
      const decision = conclude(draws, rounds > 0 ? 'server' : 'pool', nowMs);
      // Or a caller who is over its own limit could keep a shared one from everybody else.
      for (const { account, tokens, source } of decision.allowed ? [] : draws) {
        if (source && leasedOn.has(account)) this.refiller.giveBack(account, tokens, nowMs);
      }
      return monitor.record(decision);
    }
    // A key that will probably refuse is asked first, so that nothing is leased on the others in vain.
    const doubtful = open.filter(({ role, account }) => role === 'enforced' && account.isSpent(nowMs));
    const asked = doubtful.length > 0 ? doubtful : open;
    for (const { account, tokens } of asked) {
      account.takers.push({ tokens, wake });
      leasedOn.add(account);
      this.refiller.refill(account, nowMs);
    }
    const unasked = unsure.filter((key) => !asked.some(({ account }) => account.key === key));
    for (const key of unasked) this.refiller.recheck(key, nowMs, { tokens: 0, wake });
    return asked.length + unasked.length;
  }

  /** A plain ShouldRateLimit call, which any server answers exactly. */
  async #direct(keys: readonly KnownDescriptor[], cost: number): Promise<Decision> {
    const { service, settings, monitor, clock } = this.#parts;
    if (this.#closed) throw closedError();
    if (keys.some(({ descriptor }) => descriptor.bucket)) {
      if (cost === 0) return this.check(keys, 0, clock.monotonicMs());
      throw new TokenwellError('UNSUPPORTED', 'buckets defined in code need a Tokenwell server');
    }
    const descriptors = keys.map(({ descriptor }) => ({ ...descriptor, cost }));
    try {
      return monitor.record(
        directDecision(await monitor.track(service.decide({ domain: settings.domain, descriptors, cost }))),
      );
    } catch (error) {
      if (!hasCode(error, 'UNAVAILABLE')) throw error;
      return this.#withoutServer(drawsOf(keys, cost), clock.monotonicMs());
    }
  }

  /** Leases are still good. Past them, `onUnavailable` decides. */
  #withoutServer(draws: readonly Draw[], nowMs: number): Decision {
    const { monitor, settings } = this.#parts;
    for (const draw of draws) {
      const { account } = draw;
      account.expire(nowMs);
      const earned =
        settings.onUnavailable === 'local' &&
        nowMs >= account.pausedUntilMs &&
        account.fallbackTokens(draw.tokens, nowMs) >= shortfallOf(draw);
      if (shortfallOf(draw) <= 0) draw.source = 'pool';
      else if (earned || settings.onUnavailable === 'allow') draw.source = 'fallback';
    }
    return monitor.record(conclude(draws, 'fallback', nowMs));
  }
}
