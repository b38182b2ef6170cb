import type { Bytes } from '../base/bytes.js';
import type { Entry } from './call.js';

export interface RlqsUsage {
  /** The bucket id as it was sent. A reply must give the same back. */
  readonly id: Bytes;
  /** Sorted by key. */
  readonly entries: readonly Entry[];
  /** Envoy cuts it to whole seconds; zero in a bucket's first report. */
  readonly elapsedMs: number;
  readonly allowed: number;
  readonly denied: number;
}

/** One message of an RLQS stream. Only the first must name the domain. */
export interface UsageReport {
  readonly domain: Bytes;
  readonly usages: readonly RlqsUsage[];
}

export type Assignment = 'allow' | 'deny' | { readonly perSecond: number; readonly burst: number };

export interface RlqsAction {
  readonly id: Bytes;
  readonly action: Assignment | 'abandon';
}

/** Long enough for proxies to stay limited through a restart. Every report renews it. */
export const ASSIGNMENT_LIFE_MS = 60_000;
