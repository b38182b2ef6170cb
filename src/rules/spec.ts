import type { JsonObject } from '../model/call.js';
import type { Position } from './problem.js';

/** Limits as their author stated them, in a file or otherwise, before any check of their meaning. */
export interface DomainSpec extends Placed {
  readonly domain: string;
  readonly descriptors: SpecList;
}

/** An array, or items that are made as they are read, and so can be read only once. */
export interface SpecList extends Iterable<DescriptorSpec> {
  readonly length: number;
}

export interface DescriptorSpec extends Placed {
  readonly key: string;
  /** Empty means any value. */
  readonly value?: string | undefined;
  readonly cidr?: string | undefined;
  readonly limits?: readonly LimitSpec[] | undefined;
  readonly maxConcurrent?: number | undefined;
  readonly descriptors?: SpecList | undefined;
  readonly shadowMode?: boolean | undefined;
  readonly quotaMode?: boolean | undefined;
  readonly detailedMetric?: boolean | undefined;
  readonly valueToMetric?: boolean | undefined;
  readonly shareThreshold?: boolean | undefined;
  readonly metadata?: JsonObject | undefined;
}

export interface LimitSpec extends Placed {
  /** In either case. */
  readonly unit?: string | undefined;
  readonly unitMultiplier?: number | undefined;
  readonly requestsPerUnit?: number | undefined;
  readonly unlimited?: boolean | undefined;
  readonly algorithm?: string | undefined;
  readonly burst?: number | undefined;
  readonly chargeRejected?: boolean | undefined;
  readonly name?: string | undefined;
  readonly replaces?: readonly string[] | undefined;
}

export interface Placed {
  /** Where a field, named as in a limit file, was written; or else where the whole item was. */
  readonly at?: ((field?: string) => Position) | undefined;
  /** A field could not be read and that was reported, so its absence is no second error. */
  readonly damaged?: boolean | undefined;
}
