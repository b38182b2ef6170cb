import { hasCode } from '../base/errors.js';
import type { ServiceLimiter } from '../sdk/limiter.js';
import { seededRandom } from './arrivals.js';
import { Fleet, type FleetOptions, type Method } from './fleet.js';
import { type SimulatedLimit, SimulatedServer } from './simulated-server.js';
import { DEFAULT_START_MS, VirtualClock } from './virtual-clock.js';
import { type Ruling, WindowLedger } from './window-ledger.js';

/** One request of a trace. Windows begin where `timeMs` is a multiple of their length. */
export interface TraceRequest {
  readonly timeMs: number;
  readonly key: string;
  readonly cost: number;
}

export interface ReplayOptions extends Partial<FleetOptions> {
  readonly limit: SimulatedLimit;
  /** One counter for all callers, instead of one each. */
  readonly shared?: boolean;
  readonly method?: Method;
  /** Decides which process gets each request. */
  readonly seed?: number;
  /** Told of each request, in order, once it is decided. */
  readonly onRuling?: (ruling: TraceRequest & Ruling) => void;
}

export const REPLAY_DEFAULTS = {
  shared: false,
  method: 'check',
  processes: 20,
  roundTripMs: 2,
  strategy: 'adaptive',
  seed: 1,
} as const;

export interface Admitted {
  requests: number;
  cost: number;
}

export interface Measures {
  readonly offered: Admitted;
  /** What a central limiter admits: the same engine, asked directly, with `charge_rejected: false`. */
  readonly exact: Admitted;
  readonly admitted: Admitted;
  /** The cost admitted, as a percentage of the central limiter's. */
  readonly percentOfExact: number;
  /** Refusals on a key that the central limiter did not refuse in that window, or within a window either side. */
  readonly wronglyRefused: number;
  /** The most cost that one key was admitted in one window. */
  readonly worstKey: number;
  readonly exactWorstKey: number;
  /** The most cost that was asked of one key in one window. A fixed window of that size refuses nothing. */
  readonly peakDemand: number;
  readonly calls: number;
  readonly callsPerThousand: number;
  /** From the first request to the last. */
  readonly spanMs: number;
  /** Counters forgotten while in use. Above zero, the trace has more keys in a window than a store holds. */
  readonly evictions: number;
}

/** After this long with no request, leases are back and idle keys are swept, so the clock may jump. */
const SETTLED_AFTER_MS = 150_000;
/** A jump ends this early, so that the timers it passed have done their work before the next request. */
const WAKE_UP_MS = 5000;
const SHARED_KEY = 'everyone';

interface Undecided extends TraceRequest {
  exact: boolean;
  admitted: boolean;
  decided: boolean;
  next: Undecided | undefined;
}

class Replay {
  readonly #options: Required<ReplayOptions>;
  readonly #clock: VirtualClock;
  readonly #central: SimulatedServer;
  readonly #server: SimulatedServer;
  readonly #fleet: Fleet;
  readonly #ledger: WindowLedger;
  readonly #random: () => number;
  readonly #totals = { offered: none(), exact: none(), admitted: none() };
  /** The time of the trace at which the clock starts: the beginning of the first request's window. */
  #originMs = 0;
  #firstMs = 0;
  #lastMs = Number.NEGATIVE_INFINITY;
  /** A list in order of arrival, because a `take` may be answered after a later one. */
  #oldest: Undecided | undefined;
  #newest: Undecided | undefined;
  #fault: { error: unknown } | undefined;

  constructor(options: ReplayOptions) {
    this.#options = { ...REPLAY_DEFAULTS, onRuling() {}, ...options };
    const { limit, seed } = this.#options;
    this.#clock = new VirtualClock(DEFAULT_START_MS - (DEFAULT_START_MS % limit.windowMs));
    this.#central = new SimulatedServer({ ...limit, chargeRejected: false }, this.#clock);
    this.#server = new SimulatedServer(limit, this.#clock);
    this.#fleet = new Fleet(this.#server.engine, this.#clock, this.#options);
    this.#ledger = new WindowLedger(limit);
    this.#random = seededRandom(seed);
  }

  async play({ timeMs, key, cost }: TraceRequest): Promise<void> {
    if (!this.#newest) {
      const { windowMs } = this.#options.limit;
      this.#firstMs = timeMs;
      this.#originMs = Math.floor(timeMs / windowMs) * windowMs;
    }
    this.#lastMs = Math.max(this.#lastMs, timeMs);
    const atMs = this.#lastMs - this.#originMs;
    const settledMs = this.#clock.monotonicMs() + SETTLED_AFTER_MS;
    if (atMs - WAKE_UP_MS > settledMs) {
      await this.#clock.rushTo(settledMs);
      this.#clock.skipTo(atMs - WAKE_UP_MS);
    }
    if (this.#clock.hasTimerBy(atMs)) await this.#clock.rushTo(atMs);
    this.#clock.skipTo(atMs);

    const user = this.#counterOf(key);
    this.#central.countRequest();
    this.#server.countRequest();
    const request: Undecided = {
      timeMs: this.#lastMs,
      key,
      cost,
      exact: false,
      admitted: false,
      decided: false,
      next: undefined,
    };
    if (this.#oldest && this.#newest) this.#newest.next = request;
    else this.#oldest = request;
    this.#newest = request;
    this.#askFleet(request, user);
    request.exact = await this.#central.admits(user, cost);
    this.#recordDecided();
  }

  async finish(): Promise<Measures> {
    while (this.#oldest) {
      await this.#clock.rushTo(this.#clock.monotonicMs() + this.#options.roundTripMs + 1);
      this.#recordDecided();
    }
    const { offered, exact, admitted } = this.#totals;
    const { wronglyRefused, worstKey, exactWorstKey, peakDemand, evictions } = this.#ledger;
    const { calls } = this.#fleet;
    return {
      ...this.#totals,
      percentOfExact: admitted.cost === exact.cost ? 100 : (100 * admitted.cost) / exact.cost,
      wronglyRefused,
      worstKey,
      exactWorstKey,
      peakDemand,
      calls,
      callsPerThousand: (1000 * calls) / Math.max(1, offered.requests),
      spanMs: Math.max(0, this.#lastMs - this.#firstMs),
      evictions: evictions + this.#central.evictions + this.#server.evictions,
    };
  }

  #counterOf(key: string): string {
    return this.#options.shared ? SHARED_KEY : key;
  }

  #askFleet(request: Undecided, user: string): void {
    const { limiters } = this.#fleet;
    const limiter = limiters[Math.floor(this.#random() * limiters.length)] as ServiceLimiter;
    const { cost } = request;
    const decide = ({ allowed }: { allowed: boolean }) => {
      request.admitted = allowed;
      request.decided = true;
    };
    if (this.#options.method === 'check') decide(limiter.check({ user }, { cost }));
    else
      limiter.take({ user }, { cost }).then(decide, (error) => {
        // A process with too many waiting turns the request away, as it would in service.
        if (hasCode(error, 'QUEUE_FULL')) decide({ allowed: false });
        else this.#fault = { error };
      });
  }

  #recordDecided(): void {
    if (this.#fault) throw this.#fault.error;
    for (; this.#oldest?.decided; this.#oldest = this.#oldest.next) {
      const request = this.#oldest;
      add(this.#totals.offered, request.cost);
      if (request.exact) add(this.#totals.exact, request.cost);
      if (request.admitted) add(this.#totals.admitted, request.cost);
      this.#ledger.record(this.#counterOf(request.key), request);
      this.#options.onRuling(request);
    }
  }
}

function none(): Admitted {
  return { requests: 0, cost: 0 };
}

function add(total: Admitted, cost: number): void {
  total.requests++;
  total.cost += cost;
}

/**
 * Deals the requests at random among processes that run the real SDK, and compares them with a central
 * limiter. A request that is out of order is played at the time of the one before it.
 */
export async function replay(
  requests: Iterable<TraceRequest> | AsyncIterable<TraceRequest>,
  options: ReplayOptions,
): Promise<Measures> {
  const run = new Replay(options);
  for await (const request of requests) await run.play(request);
  return run.finish();
}
