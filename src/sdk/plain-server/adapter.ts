import type { Clock } from '../../base/clock.js';
import { hasCode, TokenwellError } from '../../base/errors.js';
import type { Call, Status, Verdict } from '../../model/call.js';
import type { News } from '../../model/news.js';
import type {
  DescriptorTerms,
  FleetEvent,
  PacedBooking,
  Prefetch,
  Service,
  Slots,
  Target,
} from '../../model/service.js';
import type { Settlement } from '../../model/settlement.js';
import type { SlotAsk } from '../../model/slot.js';
import type { WaitersAsk } from '../../model/turn.js';
import type { Monitor } from '../monitor.js';
import { Unmatched } from '../unmatched.js';
import { type Abilities, abilitiesOf } from './abilities.js';
import { plainTerms } from './terms.js';
import { plainTurn } from './turn.js';

/** What one descriptor of a prefetch call was given. */
export interface Leased {
  readonly status: Status;
  readonly terms: DescriptorTerms;
  readonly granted: number;
}

export interface AdapterParts {
  readonly service: Service;
  readonly clock: Clock;
  readonly monitor: Monitor;
}

/** A plain server that is in use is asked this often whether it has become a Tokenwell. */
const UPGRADE_LOOK_MS = 4000;
/** Some servers send no statuses at all; then nothing may be remembered as unlimited. */
const ONE_A_SECOND = { limit: { requests: 1, windowMs: 1000, name: '' }, remaining: 0, resetMs: 0 };

function refuseBuckets({ descriptors }: Target): void {
  if (descriptors.some(({ bucket }) => bucket))
    throw new TokenwellError('UNSUPPORTED', 'buckets defined in code need a Tokenwell server');
}

/**
 * The SDK's one way to the server. A plain server, which has ShouldRateLimit and no extension, is made to
 * look as much like Tokenwell as it can; `abilities` says what is left over.
 */
export class ServerAdapter {
  readonly #parts: AdapterParts;
  readonly unmatched: Unmatched;
  #isLooking = false;

  constructor(parts: AdapterParts) {
    this.#parts = parts;
    this.unmatched = new Unmatched(parts);
  }

  get abilities(): Abilities {
    return abilitiesOf(this.#parts.monitor.extension);
  }

  async decide(call: Call): Promise<Verdict> {
    const { service, monitor } = this.#parts;
    this.#lookForUpgrade(call.domain);
    refuseBuckets(call);
    const verdict = await monitor.track(service.decide(call));
    const descriptors = call.descriptors.filter((_, index) => verdict.statuses[index]?.limit === undefined);
    this.unmatched.lookUp({ domain: call.domain, descriptors });
    return verdict;
  }

  /** One for each descriptor. */
  async prefetch(request: Prefetch): Promise<Leased[]> {
    const { service, monitor } = this.#parts;
    const { descriptors } = request.call;
    const { verdict, terms } = await monitor.track(service.prefetch(request));
    monitor.sawExtension(terms !== undefined);
    if (!terms && descriptors.length > 1)
      throw new TokenwellError('UNAVAILABLE', 'the server lacks the prefetch extension');
    if (!terms) refuseBuckets(request.call);
    return descriptors.map((descriptor, index) => {
      const { entries, cost = 0 } = descriptor;
      const status = verdict.statuses[index] ?? { over: verdict.over, ...ONE_A_SECOND };
      const own = terms?.[index] ?? plainTerms(status, entries.length);
      this.unmatched.note(request.call.domain, descriptor, own);
      if (terms) return { status, terms: own, granted: status.quota?.tokens ?? 0 };
      const wanted = cost - (request.reports?.[index]?.spent ?? 0);
      return { status, terms: own, granted: status.over ? 0 : wanted };
    });
  }

  async book(target: Target, ask: WaitersAsk): Promise<PacedBooking> {
    const booking = await this.#book(target, ask);
    // A booking tells only whether any descriptor has a limit.
    if (target.descriptors.length > 1 || !Number.isFinite(booking.capacity)) this.unmatched.lookUp(target);
    return booking;
  }

  #book(target: Target, ask: WaitersAsk): Promise<PacedBooking> {
    const { service, monitor } = this.#parts;
    const standIn = async () => {
      this.#lookForUpgrade(target.domain);
      refuseBuckets(target);
      return plainTurn(this.#parts, target, ask);
    };
    if (monitor.extension === false) return monitor.track(standIn());
    return monitor.track(
      service.book(target, ask).catch((error) => this.#confirmPlain(target, error).then(standIn)),
    );
  }

  async holdSlots(target: Target, ask: SlotAsk): Promise<Slots> {
    const { service, monitor } = this.#parts;
    // A server that has no slots has no `max_concurrent` either.
    const standIn = (): Slots => ({ counter: '', max: 0, granted: ask.wanting });
    // An override replaces a rule's rate. Sent along, it would lift its `max_concurrent` too.
    const descriptors = target.descriptors.map((descriptor) => ({ ...descriptor, override: undefined }));
    const slots = await monitor.track(
      service
        .holdSlots({ ...target, descriptors }, ask)
        .catch((error) => this.#confirmPlain(target, error).then(standIn)),
    );
    if (slots.max === 0 && descriptors[0]?.bucket?.maxConcurrent && !slots.shadow)
      throw new TokenwellError('UNSUPPORTED', 'maxConcurrent needs a Tokenwell server of a later release');
    return slots;
  }

  settle(target: Target, settlement: Settlement): Promise<void> {
    return this.#parts.monitor.track(this.#parts.service.settle(target, settlement));
  }

  resume(target: Target): Promise<string[]> {
    return this.#parts.monitor.track(this.#parts.service.resume(target));
  }

  pause(target: Target, durationMs: number): Promise<FleetEvent[]> {
    return this.#parts.monitor.track(this.#parts.service.pause(target, durationMs));
  }

  reset(target: Target): Promise<void> {
    return this.#parts.monitor.track(this.#parts.service.reset(target));
  }

  listen(domain: Target['domain'], listener: (news: News) => void): () => void {
    return this.#parts.service.listen(domain, listener);
  }

  watch(listener: (event: FleetEvent) => void): () => void {
    return this.#parts.service.watch(listener);
  }

  /**
   * Throws `error` unless it came from a plain server. An earlier release's fast port refuses the same
   * calls, and carrying on there would silently ignore `max_concurrent` and pauses.
   */
  async #confirmPlain({ domain }: Target, error: unknown): Promise<void> {
    if (!hasCode(error, 'UNSUPPORTED')) throw error;
    if (this.#parts.monitor.extension === false || !(await this.#hasExtension(domain))) return;
    throw new TokenwellError('UNSUPPORTED', "waiting needs the server's gRPC port, not its fast port", {
      cause: error,
    });
  }

  /** Direct calls get the same answers from any server, so it must be asked. Waiters may make no call for hours. */
  #lookForUpgrade(domain: Target['domain']): void {
    const { monitor, clock } = this.#parts;
    if (monitor.extension !== false || this.#isLooking) return;
    this.#isLooking = true;
    clock.inBackground(UPGRADE_LOOK_MS, async () => {
      await this.#hasExtension(domain).catch(() => {});
      this.#isLooking = false;
      if (monitor.waiters > 0) this.#lookForUpgrade(domain);
    });
  }

  /** Asks with a call that matches no rule and costs nothing. */
  async #hasExtension(domain: Target['domain']): Promise<boolean> {
    const { service, monitor } = this.#parts;
    const { terms } = await service.prefetch({
      call: { domain, descriptors: [{ entries: [], cost: 0 }], cost: 0 },
    });
    monitor.sawExtension(terms !== undefined);
    return terms !== undefined;
  }
}
