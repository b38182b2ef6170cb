import { type Bytes, isText } from '../../core/bytes.js';
import { invalidArgument } from '../../core/errors.js';
import { REPORT_MS } from '../../core/meter.js';
import type { BucketAction, BucketUsage, UsageReport } from '../../core/quota.js';
import type { Context } from '../context.js';
import { descriptorId } from '../key-id.js';
import { ABANDON_AFTER_MS, resolveBucket, Subscription, unsharedAssignment } from './subscription.js';

export const DEFAULT_QUOTA_CAPS = {
  streams: 5000,
  /** On all streams together. */
  buckets: 50_000,
  /** Envoy reports all its buckets in one message, which must stay within the size that we accept. */
  streamBytes: 4 * 1024 * 1024,
  bytes: 64 * 1024 * 1024,
};

export type QuotaCaps = Readonly<typeof DEFAULT_QUOTA_CAPS>;

/** What the streams of one replica hold between them. */
export interface QuotaLoad {
  readonly caps: QuotaCaps;
  buckets: number;
  bytes: number;
  /** Reports of buckets whose ids are not UTF-8. */
  unanswerable: number;
  readonly capsReached: { streams: number; buckets: number };
}

/** An id this long is forgotten rather than limited once there is no room, so that reports stay small. */
const LONG_ID_BYTES = 1024;

/** One RLQS stream. Reports name no proxy, so a stream is one. */
export class QuotaSession {
  readonly #context: Context;
  readonly #load: QuotaLoad;
  readonly #send: (actions: BucketAction[]) => void;
  readonly #subscriptions = new Map<string, Subscription>();
  #domain: Bytes = '';
  #bytes = 0;
  #closed = false;

  constructor(context: Context, load: QuotaLoad, send: (actions: BucketAction[]) => void) {
    this.#context = context;
    this.#load = load;
    this.#send = send;
  }

  async report({ domain, usages }: UsageReport): Promise<void> {
    this.#domain ||= domain;
    if (this.#domain === '') throw invalidArgument("a stream's first report must name its domain");
    if (domain !== '' && domain !== this.#domain) throw invalidArgument('a stream must keep to one domain');
    if (!this.#closed) await this.#answer(usages.map((usage) => this.#take(usage)));
  }

  /** Works out again the shares that `concerns` picks, and sends those that have changed. */
  async reassign(concerns: (subscription: Subscription) => boolean): Promise<void> {
    const silentSinceMs = this.#context.clock.monotonicMs() - ABANDON_AFTER_MS;
    const actions: Promise<BucketAction | undefined>[] = [];
    for (const [name, subscription] of this.#subscriptions) {
      // A proxy that has stopped reporting must not have its share renewed for it.
      if (subscription.reportedAtMs < silentSinceMs) void this.#drop(name, subscription, 0);
      else if (concerns(subscription)) actions.push(subscription.assign());
    }
    await this.#answer(actions);
  }

  /** A proxy that lives on keeps spending until its next report, which it makes on a new stream. */
  async close({ proxyLivesOn }: { proxyLivesOn: boolean }): Promise<void> {
    this.#closed = true;
    const nowMs = this.#context.clock.monotonicMs();
    const untilReportMs = ({ reportedAtMs }: Subscription) =>
      Math.max(0, Math.floor(reportedAtMs + REPORT_MS - nowMs));
    await Promise.all(
      Array.from(this.#subscriptions, ([name, each]) =>
        this.#drop(name, each, proxyLivesOn ? untilReportMs(each) : 0),
      ),
    );
  }

  async #answer(pending: readonly Promise<BucketAction | undefined>[]): Promise<void> {
    const actions = (await Promise.all(pending)).filter((action) => action !== undefined);
    if (actions.length > 0 && !this.#closed) this.#send(actions);
  }

  async #take(usage: BucketUsage): Promise<BucketAction | undefined> {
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

  #subscribe(name: string, usage: BucketUsage): Subscription | undefined {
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

  #drop(name: string, subscription: Subscription, inMs: number): Promise<void> {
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
