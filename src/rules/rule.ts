import type { Bytes } from '../base/bytes.js';
import type { JsonObject } from '../model/call.js';
import type { Limit } from '../model/limit.js';

/** How one level of the rule tree matches one entry. */
export interface Step {
  readonly key: Bytes;
  readonly kind: 'exact' | 'cidr' | 'wildcard' | 'any';
  /** The value, range or pattern as written; empty for `any`. */
  readonly value: Bytes;
  /** `share_threshold`: every entry that matches counts as `value`. */
  readonly shared: boolean;
  readonly valueToMetric: boolean;
}

/** A place in the rule tree that has a `rate_limit` or a `max_concurrent`. */
export interface Rule {
  readonly domain: Bytes;
  /** The way from the root: one step for each entry of a matching descriptor. */
  readonly steps: readonly Step[];
  /** Its name in stats, as text: `domain.key_value.key`. */
  readonly path: string;
  /** All apply. Empty for an unlimited rule, and for one with only `max_concurrent`. */
  readonly limits: readonly Limit[];
  readonly unlimited: boolean;
  /** The names by which another rule can replace this one, whole. */
  readonly names: readonly string[];
  readonly replaces: readonly string[];
  readonly shadowMode: boolean;
  readonly quotaMode: boolean;
  readonly detailedMetric: boolean;
  readonly metadata: JsonObject | undefined;
  readonly maxConcurrent: number | undefined;
}
