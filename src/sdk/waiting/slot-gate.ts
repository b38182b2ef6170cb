import type { Clock, Timer } from '../../base/clock.js';
import { hasCode } from '../../base/errors.js';
import type { FleetEvent, Slots } from '../../model/service.js';
import { SLOT_LIFE_MS, type SlotAsk } from '../../model/slot.js';
import { OUTAGE_PATIENCE_MS, type OutagePolicy, RETRY_MS } from '../../waiting/outage.js';
import { WaitList, type WaitOptions } from '../../waiting/wait-list.js';

export interface SlotGateOptions {
  readonly clock: Clock;
  readonly client: string;
  readonly hold: (ask: SlotAsk) => Promise<Slots>;
  readonly onUnavailable: OutagePolicy;
}

/** Several renewals can be lost before the slots are. */
const RENEW_MS = SLOT_LIFE_MS / 5;

/** This process's slots under one key's `max_concurrent`, and the calls that wait for one. */
export class SlotGate {
  readonly #options: SlotGateOptions;
  readonly #waiters: WaitList<boolean>;
  /** Calls that want to know `counter` before they wait for a slot. */
  readonly #learners: WaitList<void>;
  #running = 0;
  #last: Slots | undefined;
  #heardAtMs = Number.NEGATIVE_INFINITY;
  /** What the server believes, so that only a change is sent at once. */
  #told = { holding: 0, wanting: 0 };
  #syncing: Promise<void> | undefined;
  #syncAgain = false;
  #timer: Timer | undefined;
  #outageSinceMs: number | undefined;

  constructor(options: SlotGateOptions) {
    this.#options = options;
    this.#waiters = new WaitList(options.clock, () => this.#syncSoon());
    this.#learners = new WaitList(options.clock, () => {});
  }

  get idle(): boolean {
    return this.#running + this.#waiters.size + this.#learners.size === 0 && !this.#syncing;
  }

  /** As of the last reply. Empty before the first, and when the rule sets no `max_concurrent`. */
  get counter(): string {
    return this.#last?.max ? this.#last.counter : '';
  }

  /** Resolves to the function that frees the slot; or to nothing, if `givesUp` says so after a reply. */
  async enter(
    options: Omit<WaitOptions, 'cost'>,
    givesUp?: () => boolean,
  ): Promise<(() => void) | undefined> {
    const entered = this.#waiters.add({ ...options, cost: 1 }, givesUp);
    if (this.#outageSinceMs !== undefined || this.#last?.max === 0) this.#admitLocally();
    // A client that is in line already keeps its place however many more it wants.
    if (this.#told.wanting === 0 && (this.#last?.max !== 0 || !this.#timer)) this.#syncSoon();
    if (!(await entered)) return undefined;
    return () => {
      this.#running--;
      if (this.#outageSinceMs !== undefined) this.#admitLocally();
      else if (this.#last?.max !== 0) this.#syncSoon();
    };
  }

  /** Waits for the server's word on `counter`, unless that is recent or cannot be had. A reload can change it. */
  learnCounter(options: Omit<WaitOptions, 'cost'>): Promise<void> | undefined {
    const recent = this.#options.clock.monotonicMs() - this.#heardAtMs < RENEW_MS;
    if (recent || this.#last?.max === 0 || this.#outageSinceMs !== undefined) return undefined;
    if (this.#learners.size === 0 && !this.#syncing) this.#syncIn(0);
    return this.#learners.add({ ...options, cost: 0 });
  }

  notify(event: FleetEvent): void {
    const concerns =
      event.kind === 'freed'
        ? event.counter === (this.#last?.counter ?? event.counter)
        : event.kind === 'changed';
    if (concerns && this.#waiters.size > 0) this.#syncSoon();
  }

  /** Calls that are still running keep their slots. */
  async close(error: unknown): Promise<void> {
    this.#rejectAll(error);
    await this.#syncing;
    if (this.#told.wanting > 0 || this.#told.holding > this.#running) await this.#sync();
    if (this.#running === 0) this.#timer?.cancel();
  }

  #rejectAll(error: unknown): void {
    this.#waiters.rejectAll(error);
    this.#learners.rejectAll(error);
  }

  #admit(count: number): void {
    for (let left = count; left > 0 && this.#waiters.head; left--) {
      this.#running++;
      this.#waiters.resolve(this.#waiters.head, true);
    }
  }

  /** Without a server, `local` keeps to the slots that it held last. */
  #admitLocally(): void {
    const { onUnavailable } = this.#options;
    if (this.#last?.max === 0 || onUnavailable === 'allow') this.#admit(Number.POSITIVE_INFINITY);
    else if (onUnavailable === 'local') this.#admit(this.#told.holding - this.#running);
  }

  #syncSoon(): void {
    if (this.#syncing) this.#syncAgain = true;
    else if (this.#outageSinceMs === undefined || !this.#timer) this.#syncIn(0);
  }

  #syncIn(delayMs: number): void {
    const { clock } = this.#options;
    this.#timer?.cancel();
    const sync = () => void this.#sync();
    // In an outage a call that comes to wait keeps the timer that it finds, and has nothing else to keep it alive.
    const awaited = delayMs === 0 || this.#waiters.size > 0 || this.#outageSinceMs !== undefined;
    this.#timer = awaited ? clock.after(delayMs, sync) : clock.inBackground(delayMs, sync);
  }

  #sync(): Promise<void> {
    const { client, hold } = this.#options;
    const ask = { client, holding: this.#running, wanting: this.#waiters.size };
    this.#timer?.cancel();
    this.#timer = undefined;
    this.#syncAgain = false;
    this.#syncing = hold(ask)
      .then(
        (slots) => this.#accept(slots, ask),
        (error) => this.#fail(error),
      )
      .then(() => {
        this.#syncing = undefined;
        const outage = this.#outageSinceMs !== undefined;
        const stale = this.#syncAgain || this.#told.holding !== this.#running;
        if (stale && !outage && this.#last?.max !== 0) this.#syncIn(0);
        else if (!this.idle) this.#syncIn(outage ? RETRY_MS : RENEW_MS);
        else this.#rest();
        while (this.#learners.head) this.#learners.resolve(this.#learners.head);
      });
    return this.#syncing;
  }

  /** Nothing will ask again, so the next call must, even if an outage hid the end of the last wait. */
  #rest(): void {
    this.#outageSinceMs = undefined;
    this.#told.wanting = 0;
  }

  #accept(slots: Slots, ask: SlotAsk): void {
    this.#last = slots;
    this.#heardAtMs = this.#options.clock.monotonicMs();
    this.#outageSinceMs = undefined;
    this.#told =
      slots.max === 0
        ? { holding: 0, wanting: 0 }
        : { holding: ask.holding + slots.granted, wanting: ask.wanting - slots.granted };
    this.#admit(slots.max === 0 ? Number.POSITIVE_INFINITY : slots.granted);
    this.#waiters.dismissQuitters(false);
  }

  #fail(error: unknown): void {
    const nowMs = this.#options.clock.monotonicMs();
    this.#outageSinceMs ??= nowMs;
    if (!hasCode(error, 'UNAVAILABLE')) {
      this.#rejectAll(error);
      return;
    }
    this.#admitLocally();
    const hopeless = this.#running === 0 && nowMs - this.#outageSinceMs >= OUTAGE_PATIENCE_MS;
    if (hopeless) this.#waiters.rejectAll(error);
  }
}
