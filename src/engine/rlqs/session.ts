import { type Bytes, isText } from '../../base/bytes.js';
import { invalidArgument } from '../../base/errors.js';
import { REPORT_MS } from '../../counting/window.js';
import type { RlqsAction, RlqsUsage, UsageReport } from '../../model/rlqs.js';
import type { Context } from '../context.js';
import { descriptorId } from '../counter-id.js';
import { ABANDON_AFTER_MS, resolveBucket, Subscription, unsharedAssignment } from './subscription.js';

export const DEFAULT_RLQS_CAPS = {
  streams: 5000,
  /** On all streams together. */
  buckets: 50_000,
  /** Envoy reports all its buckets in one message, which must stay within the size that we accept. */
  streamBytes: 4 * 1024 * 1024,
  bytes: 64 * 1024 * 1024,
};

export type RlqsCaps = Readonly<typeof DEFAULT_RLQS_CAPS>;

/** What the streams of one replica hold between them. */
export interface RlqsLoad {
  readonly caps: RlqsCaps;
  buckets: number;
  bytes: number;
  /** Reports of buckets whose ids are not UTF-8. */
  unanswerable: number;
  readonly capsReached: { streams: number; buckets: number };
}

/** An id this long is forgotten rather than limited once there is no room, so that reports stay small. */
const LONG_ID_BYTES = 1024;

/** Buckets are dealt with so many at a time, so that Envoy's RLS calls are answered in between. */
const SLICE = 64;
/** Enough to hide a distant store's round trip, and few enough that RLS calls do not queue there. */
const SLICES_IN_FLIGHT = 4;

/** One RLQS stream. Reports name no proxy, so a stream is one. */
export class RlqsSession {
  readonly #context: Context;
  readonly #load: RlqsLoad;
  readonly #send: (actions: RlqsAction[]) => void;
  readonly #subscriptions = new Map<string, Subscription>();
  /** By id, so that a long pass cannot send an action after a newer one. */
  readonly #unsent = new Map<Bytes, RlqsAction>();
  #domain: Bytes = '';
  #bytes = 0;
  #state: 'open' | 'closing' | 'closed' = 'open';
  #lastReport: Promise<unknown> | undefined;
  #lastTurn = Promise.resolve();

  constructor(context: Context, load: RlqsLoad, send: (actions: RlqsAction[]) => void) {
    this.#context = context;
    this.#load = load;
    this.#send = send;
  }

  /** A report that is still being read counts as in hand, and is charged even if the stream closes. */
  async report(reading: UsageReport | Promise<UsageReport>): Promise<void> {
    if (this.#state !== 'open') return void (await reading);
    const answered = Promise.resolve(reading).then(({ domain, usages }) => {
      this.#domain ||= domain;
      if (this.#domain === '') throw invalidArgument("a stream's first report must name its domain");
      if (domain !== '' && domain !== this.#domain) throw invalidArgument('a stream must keep to one domain');
      return this.#answer(usages, (usage) => this.#take(usage));
    });
    this.#lastReport = answered.catch(() => {});
    await answered;
  }

  /** Works out again the shares that `concerns` picks, and sends those that have changed. */
  async reassign(concerns: (subscription: Subscription) => boolean): Promise<void> {
    const silentSinceMs = this.#context.clock.monotonicMs() - ABANDON_AFTER_MS;
    const isSilent = ({ reportedAtMs }: Subscription) => reportedAtMs < silentSinceMs;
    const picked: [string, Subscription][] = [];
    for (const entry of this.#subscriptions) if (isSilent(entry[1]) || concerns(entry[1])) picked.push(entry);
    await this.#answer(picked, async ([name, subscription]) => {
      // A proxy that has stopped reporting must not have its share renewed for it.
      if (isSilent(subscription)) return void this.#drop(name, subscription, 0);
      // Passes overlap on a slow store, and another may have dealt with it by now.
      return concerns(subscription) ? subscription.assign() : undefined;
    });
  }

  /** A proxy that lives on keeps spending until its next report, which it makes on a new stream. */
  async close({ proxyLivesOn }: { proxyLivesOn: boolean }): Promise<void> {
    this.#state = 'closing';
    // A proxy reports its usage once only, so the report in hand is charged to its end.
    await this.#lastReport;
    this.#state = 'closed';
    const nowMs = this.#context.clock.monotonicMs();
    const untilReportMs = ({ reportedAtMs }: Subscription) =>
      Math.max(0, Math.floor(reportedAtMs + REPORT_MS - nowMs));
    await this.#inSlices([...this.#subscriptions], ([name, each]) =>
      this.#drop(name, each, proxyLivesOn ? untilReportMs(each) : 0),
    );
  }

  async #inSlices<Item>(items: readonly Item[], handle: (item: Item) => Promise<void>): Promise<void> {
    let next = 0;
    const lane = async () => {
      while (next < items.length) {
        const slice = items.slice(next, next + SLICE);
        const first = next === 0;
        next += SLICE;
        if (!first) await this.#turn();
        await Promise.all(slice.map(handle));
      }
    };
    await Promise.all(Array.from({ length: SLICES_IN_FLIGHT }, lane));
  }

  /** Resolves for one caller in each turn of the event loop. */
  #turn(): Promise<void> {
    const { clock } = this.#context;
    this.#lastTurn = this.#lastTurn.then(() => new Promise((resolve) => clock.after(0, resolve)));
    return this.#lastTurn;
  }

  /** In one message, because Envoy copies all its buckets for each. */
  async #answer<Item>(
    items: readonly Item[],
    actionFor: (item: Item) => Promise<RlqsAction | undefined>,
  ): Promise<void> {
    if (items.length === 0) return;
    await this.#inSlices(items, async (item) => {
      const action = this.#state === 'closed' ? undefined : await actionFor(item);
      if (action) this.#unsent.set(action.id, action);
    });
    const actions = [...this.#unsent.values()];
    this.#unsent.clear();
    if (actions.length > 0 && this.#state === 'open') this.#send(actions);
  }

  async #take(usage: RlqsUsage): Promise<RlqsAction | undefined> {
    const { id, entries, allowed, denied, elapsedMs } = usage;
    // Envoy sends such ids but cannot read them back: an answer would end its stream, for every bucket.
    if (!entries.every(({ key, value }) => isText(key) && isText(value))) {
      this.#load.unanswerable++;
      return undefined;
    }
    const name = descriptorId('', entries);
    const subscription = this.#subscriptions.get(name) ?? this.#subscribe(name, usage);
    if (!subscription) {
      if (id.length > LONG_ID_BYTES || (elapsedMs > 0 && allowed + denied === 0))
        return { id, action: 'abandon' };
      return {
        id,
        action: unsharedAssignment(resolveBucket(this.#context, this.#domain, entries), this.#context),
      };
    }
    const lengthMs = subscription.measure(usage);
    if (lengthMs !== undefined) return subscription.assign({ usage, lengthMs });
    await this.#drop(name, subscription, 0);
    return { id, action: 'abandon' };
  }

  #subscribe(name: string, usage: RlqsUsage): Subscription | undefined {
    const load = this.#load;
    const bytes = usage.id.length;
    // Long ids get only half of the room, so that a flood of them leaves some for the rest.
    const part = bytes > LONG_ID_BYTES ? 0.5 : 1;
    const fits =
      this.#bytes + bytes <= load.caps.streamBytes * part && load.bytes + bytes <= load.caps.bytes * part;
    if (!fits || load.buckets >= load.caps.buckets) {
      load.capsReached.buckets++;
      return undefined;
    }
    const subscription = new Subscription(this.#context, this.#domain, usage);
    this.#subscriptions.set(name, subscription);
    this.#count(1, bytes);
    return subscription;
  }

  async #drop(name: string, subscription: Subscription, inMs: number): Promise<void> {
    if (this.#subscriptions.get(name) !== subscription) return;
    this.#subscriptions.delete(name);
    this.#count(-1, -subscription.bytes);
    return subscription.leave(inMs);
  }

  #count(buckets: number, bytes: number): void {
    this.#load.buckets += buckets;
    this.#load.bytes += bytes;
    this.#bytes += bytes;
  }
}
