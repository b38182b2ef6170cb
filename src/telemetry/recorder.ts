import type { Clock, Timer } from '../base/clock.js';
import { type ErrorCode, TokenwellError } from '../base/errors.js';
import { inSlices, type Work } from '../base/slices.js';
import type { Hits, Holding, Incident, Observer } from '../engine/context.js';
import type { Resolved } from '../engine/resolve.js';
import { DeniedKeys } from './denied-counters.js';
import { Incidents } from './incidents.js';
import { Latency } from './latency.js';
import { Leases } from './leases.js';
import type { Logger } from './log.js';
import { Misses } from './misses.js';
import type { TelemetrySettings } from './settings.js';
import { Tallies, type Tally } from './tallies.js';
import { SLOT_MS, TREND_SLOTS, Trend } from './trend.js';

const MAX_ERROR_LENGTH = 8000;

/** Everything that one process counts. It keeps plain numbers, and names are made only when they are read. */
export class Recorder implements Observer {
  readonly tallies: Tallies;
  readonly deniedKeys = new DeniedKeys();
  readonly latency = new Latency();
  readonly callTrend = new Trend();
  readonly latencyTrends = Array.from(this.latency.buckets, () => new Trend());
  readonly leases: Leases;
  readonly misses: Misses;
  readonly incidents: Incidents;
  readonly failures: Partial<Record<ErrorCode | 'INTERNAL', number>> = {
    UNAVAILABLE: 0,
    INVALID_ARGUMENT: 0,
  };
  readonly loads = { success: 0, error: 0 };
  /** The cost of the turns that waiters have booked. */
  bookedTokens = 0;
  loadedAtMs: number | undefined;
  /** `stands` until a later load succeeds. */
  loadError: { message: string; atMs: number; stands: boolean } | undefined;
  /** The latest slot that the trends hold in full. */
  lastSlot: number;
  readonly #clock: Clock;
  readonly #nearRatio: number;
  #slotsSinceAging = 0;
  #timer: Timer;

  constructor(
    clock: Clock,
    log: Logger,
    settings: Pick<TelemetrySettings, 'nearLimitRatio' | 'maxMetricValues'>,
  ) {
    this.#clock = clock;
    this.#nearRatio = Math.fround(settings.nearLimitRatio);
    this.incidents = new Incidents(clock, log);
    this.tallies = new Tallies(settings.maxMetricValues, this.incidents.add);
    this.leases = new Leases(clock);
    this.misses = new Misses(() => clock.wallMs());
    this.lastSlot = Math.floor(clock.wallMs() / SLOT_MS) - 1;
    this.#timer = this.#awaitSlotEnd();
  }

  hits(resolved: Resolved, { allowed, denied, gauge }: Hits): void {
    const tally = this.#tallyOf(resolved);
    if (!tally) {
      if (resolved.source !== 'replaced') this.misses.add(resolved);
      return;
    }
    const { rule, descriptor } = resolved;
    const counts =
      rule && tally.shown !== '' ? this.tallies.ofValues(tally, rule, descriptor.entries) : tally.plain;
    tally.allowed += allowed;
    counts.allowed += allowed;
    if (gauge === 'booked') this.bookedTokens += allowed;
    else if (gauge !== 'none' && gauge.capacity > 0) {
      const { capacity, room } = gauge;
      // In single precision, so that the threshold is the one that envoyproxy/ratelimit finds.
      const beyond = capacity - room - Math.floor(Math.fround(capacity * this.#nearRatio));
      if (beyond > 0) counts.near += Math.min(allowed, Math.ceil(beyond));
    }
    if (denied === 0) return;
    tally.denied += denied;
    counts.denied += denied;
    if (rule?.shadowMode) {
      tally.shadowed += denied;
      counts.shadowed += denied;
    }
    this.deniedKeys.add(resolved, tally, denied);
  }

  leased(resolved: Resolved, lease: Holding): void {
    const tally = this.#tallyOf(resolved);
    if (tally) this.leases.set(resolved.key.id, tally, lease);
  }

  incident(incident: Incident, about?: Resolved): void {
    const tally = about && this.#tallyOf(about);
    this.incidents.add(incident, tally && { domain: tally.domain, rule: tally.name });
  }

  callFailed(error: unknown): void {
    const code = error instanceof TokenwellError ? error.code : 'INTERNAL';
    this.failures[code] = (this.failures[code] ?? 0) + 1;
  }

  rulesLoaded(): void {
    this.loads.success++;
    this.loadedAtMs = this.#clock.wallMs();
    if (this.loadError) this.loadError.stands = false;
  }

  rulesFailed(message: string): void {
    this.loads.error++;
    this.loadError = {
      message: message.slice(0, MAX_ERROR_LENGTH),
      atMs: this.#clock.wallMs(),
      stands: true,
    };
  }

  close(): void {
    this.#timer.cancel();
    this.incidents.close();
  }

  #tallyOf({ rule, source, domain }: Resolved): Tally | undefined {
    if (rule) return this.tallies.ofRule(rule);
    if (source === 'override') return this.tallies.ofOverrides(domain);
    return source === 'bucket' ? this.tallies.buckets : undefined;
  }

  #awaitSlotEnd(): Timer {
    const leftMs = SLOT_MS - (this.#clock.wallMs() % SLOT_MS);
    return this.#clock.inBackground(leftMs, () => {
      void inSlices(this.#clock, this.#endSlot());
      this.#timer = this.#awaitSlotEnd();
    });
  }

  *#endSlot(): Work {
    // Rounded, because a timer can fire a moment early.
    const slot = Math.round(this.#clock.wallMs() / SLOT_MS) - 1;
    for (const tally of this.tallies.all()) {
      tally.allowedTrend.record(slot, tally.allowed);
      tally.deniedTrend.record(slot, tally.denied);
      yield;
    }
    for (const [index, trend] of this.latencyTrends.entries())
      trend.record(slot, this.latency.buckets[index] ?? 0);
    this.callTrend.record(slot, this.latency.count);
    if (slot === this.lastSlot) return;
    this.lastSlot = slot;
    this.misses.nextSlot();
    this.leases.live();
    if (++this.#slotsSinceAging < TREND_SLOTS / 2) return;
    this.#slotsSinceAging = 0;
    this.deniedKeys.age();
  }
}
