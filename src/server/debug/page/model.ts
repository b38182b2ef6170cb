// What the server tells the status page. Texts have had their invisible characters spelt out.

export type RuleOrder = 'busiest' | 'denied' | 'file';

export interface StatusQuery {
  readonly filter: string;
  readonly order: RuleOrder;
}

/** Hits in each slot, oldest first. A list is empty when it would be all zeros. */
export interface Traffic {
  readonly allowed: readonly number[];
  readonly denied: readonly number[];
  /** Over the limit, and let through by shadow mode. */
  readonly shadowed: readonly number[];
}

export interface RuleStatus extends Traffic {
  readonly domain: string;
  readonly name: string;
  readonly facts: readonly string[];
  readonly shadow: boolean;
}

export interface Status {
  readonly nowMs: number;
  readonly slotMs: number;
  readonly slots: number;
  readonly host: string;
  readonly workers: number;
  readonly unready: readonly string[];
  readonly shadowMode: boolean;
  readonly traffic: Traffic;
  readonly calls: readonly number[];
  /** Upper bounds, for the last minute; absent with no calls, or past the last bound. */
  readonly latency: { readonly calls: number; readonly p50Ms?: number; readonly p99Ms?: number };
  readonly totals: Readonly<
    Record<'calls' | 'failures' | 'unmatched' | 'leases' | 'waiters' | 'booked', number>
  >;
  readonly rules: readonly RuleStatus[];
  /** How many rules pass the filter; `rules` has only the first of them. */
  readonly matchingRules: number;
  readonly deniedKeys: readonly {
    domain: string;
    rule: string;
    shown: string;
    mask: string;
    shadow: boolean;
    denied: number;
  }[];
  readonly holders: readonly {
    client: string;
    name?: string;
    domain: string;
    rule: string;
    keys: number;
    tokens: number;
  }[];
  readonly misses: readonly { domain: string; keys: readonly string[]; knownDomain: boolean; atMs: number }[];
  readonly store: { kind: string; healthy: boolean; keys?: number; counts: Readonly<Record<string, number>> };
  readonly caps: Readonly<Record<string, number>>;
  readonly config: {
    readonly rules: number;
    readonly domains: readonly string[];
    readonly loadedAtMs?: number;
    /** `stands` until a later load succeeds. */
    readonly error?: { message: string; atMs: number; stands: boolean };
  };
}

export interface ExplainQuery {
  readonly domain: string;
  readonly entries: readonly { key: string; value: string }[];
}

export type Explained =
  | { readonly miss: string }
  | {
      readonly rule: string;
      readonly facts: readonly string[];
      readonly mask: string;
      /** Absent when the store did not answer. */
      readonly usage?: readonly { rate: string; remaining: number; capacity: number; resetMs: number }[];
    };
