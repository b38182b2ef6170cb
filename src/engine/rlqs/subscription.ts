import { randomUUID } from 'node:crypto';
import type { Bytes } from '../../base/bytes.js';
import { hasCode } from '../../base/errors.js';
import { outageRate } from '../../counting/pace.js';
import { isNear } from '../../counting/share.js';
import { perSecond, REPORT_MS } from '../../counting/window.js';
import type { Entry } from '../../model/call.js';
import type { Assignment, RlqsAction, RlqsUsage } from '../../model/rlqs.js';
import type { Key } from '../../model/store.js';
import { type Context, isLimited, isShadow, noteClients } from '../context.js';
import { publicId } from '../counter-id.js';
import { type Resolved, resolve } from '../resolve.js';

/** Envoy frees a bucket only when told to. */
export const ABANDON_AFTER_MS = 30_000;
/** A shorter span says too little of the demand. */
const SHORTEST_SPAN_MS = 500;

export function resolveBucket(
  { rules, options }: Context,
  domain: Bytes,
  entries: readonly Entry[],
): Resolved {
  return resolve(rules, domain, { entries: rules.arrange(domain, entries) }, options);
}

/** For a bucket that there is no room or no store to track: the whole limit, for this proxy alone. */
export function unsharedAssignment(resolved: Resolved, context: Context): Assignment {
  const { limits } = resolved.key;
  if (limits.length === 0 || isShadow(resolved, context)) return 'allow';
  const burst = Math.min(...limits.map(({ capacity }) => capacity));
  return burst > 0 ? { perSecond: Math.min(...limits.map(perSecond)), burst } : 'deny';
}

/** One proxy's interest in one bucket. */
export class Subscription {
  /** The counter that it has a share of. */
  counter: string | undefined;
  /** It has less than its due, until others give way. */
  short = false;
  reportedAtMs: number;
  readonly #context: Context;
  readonly #domain: Bytes;
  readonly #id: Bytes;
  readonly #entries: readonly Entry[];
  readonly #client = randomUUID();
  #key: Key | undefined;
  #assignment: Assignment | undefined;
  #perSecond = 0;
  #headroom = Number.POSITIVE_INFINITY;
  #usedWithoutStore = 0;
  #demandPerSecond: number | undefined;
  #span = { hits: 0, lengthMs: 0 };
  #activeAtMs: number;
  #left = false;

  constructor(context: Context, domain: Bytes, { id, entries }: RlqsUsage) {
    this.#context = context;
    this.#domain = domain;
    this.#id = id;
    this.#entries = entries;
    this.reportedAtMs = context.clock.monotonicMs();
    this.#activeAtMs = this.reportedAtMs;
  }

  get bytes(): number {
    return this.#id.length;
  }

  /** Notes a report. Returns how long it covers, or nothing when the bucket has been idle too long. */
  measure({ allowed, denied, elapsedMs }: RlqsUsage): number | undefined {
    const nowMs = this.#context.clock.monotonicMs();
    const timedMs = nowMs - this.reportedAtMs;
    // Envoy drops the fraction, so our own timing is better wherever it agrees with what is left.
    const agrees = timedMs >= elapsedMs && (elapsedMs === 0 || timedMs < elapsedMs + 1500);
    const lengthMs = agrees ? timedMs : elapsedMs === REPORT_MS - 1000 ? REPORT_MS : elapsedMs;
    this.reportedAtMs = nowMs;
    this.#span = { hits: this.#span.hits + allowed + denied, lengthMs: this.#span.lengthMs + lengthMs };
    if (this.#span.lengthMs >= SHORTEST_SPAN_MS) {
      this.#demandPerSecond = (1000 * this.#span.hits) / this.#span.lengthMs;
      this.#span = { hits: 0, lengthMs: 0 };
    }
    if (allowed + denied > 0) this.#activeAtMs = nowMs;
    return nowMs - this.#activeAtMs < ABANDON_AFTER_MS ? lengthMs : undefined;
  }

  /** Works out its share. A report is always answered, to renew the assignment; otherwise only a change is. */
  async assign(report?: { usage: RlqsUsage; lengthMs: number }): Promise<RlqsAction | undefined> {
    const before = JSON.stringify(this.#assignment);
    try {
      this.#assignment = await this.#ask(report);
    } catch (error) {
      if (!hasCode(error, 'UNAVAILABLE')) throw error;
      this.#context.observer.incident('store_error');
      this.#assignment = this.#withoutStore(report?.usage.allowed ?? 0);
      this.short = true;
    }
    const action = this.#assignment;
    return action && !this.#left && (report || JSON.stringify(action) !== before)
      ? { id: this.#id, action }
      : undefined;
  }

  /** Frees its share, at once or when the proxy will have stopped spending it. */
  leave(inMs = 0): Promise<void> {
    this.#left = true;
    return this.#giveUp(inMs);
  }

  /** By default the proxy keeps what it has, or is limited alone: with no answer it would allow everything. */
  #withoutStore(used: number): Assignment {
    const alone = unsharedAssignment(
      resolveBucket(this.#context, this.#domain, this.#entries),
      this.#context,
    );
    const { onStoreError } = this.#context.options;
    if (alone === 'allow') return alone;
    if (onStoreError === 'allow' || onStoreError === 'deny') return onStoreError;
    const held = this.#assignment;
    if (alone === 'deny' || held === undefined || held === 'allow') return alone;
    this.#usedWithoutStore += used;
    if (held === 'deny') return held;
    const lastingPerSecond = Math.min(held.perSecond, alone.perSecond);
    const pace = { perSecond: held.perSecond, headroom: this.#headroom, lastingPerSecond };
    // It will admit as much again before its next report.
    const rate = outageRate(pace, this.#usedWithoutStore + used);
    return { perSecond: rate, burst: Math.min(held.burst, Math.ceil(rate)) || 1 };
  }

  async #giveUp(leavesInMs: number): Promise<void> {
    const key = this.#key;
    this.#key = undefined;
    this.counter = undefined;
    // If the store cannot be told, the share expires by itself.
    if (key) await this.#share(key, { leavesInMs }).catch(() => {});
  }

  async #share(key: Key, extra: { used?: number | undefined; leavesInMs?: number }) {
    const { store } = this.#context;
    const share = await store.share(key, {
      client: this.#client,
      demandPerSecond: this.#demandPerSecond,
      ...extra,
    });
    // The others also ask when they report, so a lost announcement only delays them.
    if (share.othersShouldAsk) store.publish({ kind: 'reshare', counter: publicId(key.id) }).catch(() => {});
    return share;
  }

  async #ask(report: { usage: RlqsUsage; lengthMs: number } | undefined): Promise<Assignment> {
    const resolved = resolveBucket(this.#context, this.#domain, this.#entries);
    const { key } = resolved;
    const shadow = isShadow(resolved, this.#context);
    if (report)
      this.#count(resolved, report.usage, shadow && isLimited(resolved) ? report.lengthMs : undefined);
    if (key.id !== this.#key?.id || !isLimited(resolved)) void this.#giveUp(0);
    this.short = false;
    if (!isLimited(resolved) || this.#left) return 'allow';
    this.counter ??= publicId(key.id);
    this.#key = key;
    const { perSecond, duePerSecond, burst, headroom, clients } = await this.#share(key, {
      used: report?.usage.allowed,
    });
    noteClients(this.#context, resolved, clients);
    this.#perSecond = perSecond;
    this.#headroom = headroom;
    this.#usedWithoutStore = 0;
    this.short = perSecond < duePerSecond && !isNear(perSecond, duePerSecond);
    if (shadow) return 'allow';
    // Not 'deny' for a share that is on its way: Envoy starts the bucket after a denial full.
    return duePerSecond > 0 ? { perSecond, burst } : 'deny';
  }

  /** A shadow rule's proxy denies nothing, so what it admitted past its share is counted as over. */
  #count(resolved: Resolved, { allowed, denied }: RlqsUsage, shadowMs: number | undefined): void {
    const excess = shadowMs ? Math.max(0, allowed - Math.ceil((this.#perSecond * shadowMs) / 1000)) : 0;
    const capacity = resolved.key.limits[0]?.capacity ?? 0;
    this.#context.observer.hits(resolved, {
      allowed: allowed - excess,
      denied: denied + excess,
      gauge: isLimited(resolved) ? { capacity, room: capacity } : 'none',
    });
  }
}
