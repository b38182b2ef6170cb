import type { Bytes } from '../base/bytes.js';
import type { Limit, Unit } from './limit.js';

export type Json = null | boolean | number | string | Json[] | JsonObject;
export interface JsonObject {
  [key: string]: Json;
}

export interface Entry {
  readonly key: Bytes;
  readonly value: Bytes;
}

/** A token bucket that the caller defines, with no rule in a file. */
export interface BucketSpec {
  readonly maxTokens: number;
  readonly refillPeriodMs: number;
  /** Zero or absent for no limit. */
  readonly maxConcurrent?: number | undefined;
}

export interface CallDescriptor {
  readonly entries: readonly Entry[];
  /** Replaces the file's limit. The unit is absent when the caller sent one that has no meaning. */
  readonly override?: { readonly requests: number; readonly unit: Unit | undefined } | undefined;
  /** Replaces the call's cost. Zero looks without spending. */
  readonly cost?: number | undefined;
  /** The cost is given back instead of charged. */
  readonly refund?: boolean | undefined;
  /** The entries name this bucket instead of matching a rule. */
  readonly bucket?: BucketSpec | undefined;
}

export function bucketDescriptor(id: Bytes, bucket: BucketSpec): CallDescriptor {
  return { entries: [{ key: 'bucket', value: id }], bucket };
}

/** One ShouldRateLimit request. */
export interface Call {
  readonly domain: Bytes;
  readonly descriptors: readonly CallDescriptor[];
  /** The cost of each descriptor that has none of its own. Zero means one. */
  readonly cost: number;
}

export const MAX_DESCRIPTORS = 1024;
export const MAX_ENTRIES = 256;
export const MAX_MESSAGE_BYTES = 16 * 1024 * 1024;

export function costOf(call: Call, descriptor: CallDescriptor): number {
  return descriptor.cost ?? (call.cost || 1);
}

/** What a reply says of a limit. A window that is no whole unit is zero once it has crossed the wire. */
export type ReportedLimit = Pick<Limit, 'requests' | 'windowMs' | 'name'>;

/** Envoy's `quota` field, which carries a lease's tokens. */
export interface Quota {
  readonly tokens: number;
  /** On the store's clock. */
  readonly validUntilMs: number;
  /** Equal for descriptors that share a counter. */
  readonly id: string;
}

export interface Status {
  readonly over: boolean;
  /** Absent when no limit applies. */
  readonly limit: ReportedLimit | undefined;
  readonly remaining: number;
  readonly resetMs: number;
  readonly quota?: Quota | undefined;
}

export interface Header {
  readonly key: string;
  readonly value: string;
}

/** One ShouldRateLimit response. */
export interface Verdict {
  readonly over: boolean;
  /** One for each descriptor, in order. */
  readonly statuses: readonly Status[];
  readonly responseHeaders?: readonly Header[] | undefined;
  readonly requestHeaders?: readonly Header[] | undefined;
  readonly metadata?: JsonObject | undefined;
}
