// The SDK's public types. They import nothing, so that a user needs no other package's types.

export type Value = string | number | boolean;
export type EntryList = readonly (
  | readonly [key: string, value: Value]
  | { readonly key: string; readonly value: Value }
)[];

/**
 * An object, in key order; or a list of entries, for keys that repeat or look like numbers.
 * An undefined value throws. The type admits it because TypeScript infers it for lists of unlike objects.
 */
export type Descriptor =
  Readonly<Record<string, Value | undefined>> | EntryList | { readonly entries: EntryList };

/** Several descriptors pass or fail together. */
export type Descriptors = Descriptor | readonly Descriptor[];

export interface Decision {
  readonly allowed: boolean;
  /** Requests per window of the limit that binds; infinite when none applies, or none is known yet. */
  readonly limit: number;
  /** An estimate: what the server last said was left, and what this process holds. */
  readonly remaining: number;
  /** Zero when allowed. */
  readonly retryAfterMs: number;
  /** Until the window ends or the bucket is full, as far as is known. */
  readonly resetMs: number;
  /** Decided on what was prefetched, on credit, by asking the server just now, or without it. */
  readonly source: 'pool' | 'credit' | 'server' | 'fallback';
}

export interface CostOptions {
  /** A whole number of tokens. Default 1. */
  readonly cost?: number | undefined;
}

/** A limit in place of the file's, as Envoy's override is. */
export interface LimitOverride {
  /** A whole number. Zero refuses everything. */
  readonly requests: number;
  readonly unit: 'second' | 'minute' | 'hour' | 'day' | 'week' | 'month' | 'year';
}

export interface LimitOptions {
  /** For every descriptor, or a list with one item for each. Null or undefined leaves the file's rule. */
  readonly limit?: LimitOverride | null | undefined | readonly (LimitOverride | null | undefined)[];
}

export interface CallOptions extends LimitOptions {
  /** A whole number of tokens for every descriptor, or a list with one for each. Default 1. */
  readonly cost?: number | readonly number[] | undefined;
}

export interface AcquireOptions extends CallOptions {
  /** A whole number. Higher goes first, across the fleet. Default 0. */
  readonly priority?: number | undefined;
  readonly signal?: AbortSignal | undefined;
  /** Fail with `WAIT_TOO_LONG` rather than wait longer. */
  readonly maxWaitMs?: number | undefined;
}

/** One number for every descriptor, or a list with one for each. Undefined leaves the estimate standing. */
export type ActualCost = number | readonly number[] | undefined;

export interface RunOptions<Result> extends AcquireOptions {
  /** What the call really cost. The difference from `cost` is charged, or given back. */
  readonly actualCost?: ((result: Result) => ActualCost | PromiseLike<ActualCost>) | undefined;
  /** A function that runs longer loses its slot, and `run` rejects with `TIMED_OUT`. */
  readonly timeoutMs?: number | undefined;
}

export interface BucketOptions {
  readonly maxTokens: number;
  /** One token is added this often. */
  readonly refillPeriodMs: number;
  /** The most calls of `run` at once, across the fleet. */
  readonly maxConcurrent?: number | undefined;
}

export interface TlsOptions {
  /** PEM. Without it, the system's authorities are trusted. */
  readonly ca?: string | Uint8Array | undefined;
  /** PEM, with `key`, for a server that asks for a client certificate. */
  readonly cert?: string | Uint8Array | undefined;
  readonly key?: string | Uint8Array | undefined;
  /** The name expected in the server's certificate, when it is not the address's. */
  readonly serverName?: string | undefined;
}

export interface LimiterOptions {
  /** `host:port`, or several: the limiter stays with one until it fails. */
  readonly address: string | readonly string[];
  readonly domain: string;
  /** What the status page calls this limiter. Default: the host's name and the process id. */
  readonly name?: string | undefined;
  readonly tls?: boolean | TlsOptions | undefined;
  /** The server's bearer token. */
  readonly token?: string | undefined;
  /** How long the server has to answer. Default 1000. */
  readonly timeoutMs?: number | undefined;
  /** Default `adaptive`. */
  readonly strategy?: 'adaptive' | 'classic' | undefined;
  /** What to do without a server. The default, `local`, carries on at this process's last share. */
  readonly onUnavailable?: 'local' | 'allow' | 'deny' | undefined;
  /** How far back demand is measured. Default 1000. */
  readonly predictWindowMs?: number | undefined;
  /** The least to prefetch. Default 10 for `classic`, 0 for `adaptive`. */
  readonly minPrefetch?: number | undefined;
  /** The wait before asking again after a short grant; for `adaptive`, the longest. Default 500. */
  readonly closeWaitWindowMs?: number | undefined;
  /** The most that `check` may owe on one key. Zero makes it exact. Default: set by the rule. */
  readonly maxCredit?: number | undefined;
  /** The most descriptors to remember. Default 20,000. */
  readonly maxKeys?: number | undefined;
  /** The most calls that may wait at once. Default 100,000. */
  readonly maxWaiters?: number | undefined;
}

/** Totals since the limiter was made, but for `keys`, `waiters` and the two flags. */
export interface LimiterStats {
  readonly allowed: number;
  readonly denied: number;
  /** Decisions by their source. */
  readonly sources: Readonly<Record<Decision['source'], number>>;
  readonly calls: number;
  readonly failedCalls: number;
  readonly keys: number;
  /** Keys forgotten because of `maxKeys`. */
  readonly evictions: number;
  readonly waiters: number;
  /** Calls turned away because of `maxWaiters`. */
  readonly overflows: number;
  /** Settlements and refunds that the server could not be told of. */
  readonly unsettled: number;
  /** `unmatched` events. */
  readonly unmatched: number;
  /** False from a failed call until one succeeds. */
  readonly available: boolean;
  /** Whether the server has the prefetch extension; undefined until it has answered. */
  readonly extension: boolean | undefined;
}

export interface LimiterEvents {
  /** Calls have started to fail. The error is a `TokenwellError`. */
  unavailable: [error: Error & { readonly code: string }];
  /** They succeed again. */
  available: [];
  /** The server turned out to lack the prefetch extension. */
  noExtension: [];
  /** Embedded only: the limit files changed, and their new rules apply. */
  reloaded: [];
  /** Embedded only: they changed and cannot be used, so the last good rules stay. The error is a `TokenwellError`. */
  reloadFailed: [error: Error & { readonly code: string }];
  /** A descriptor with these keys matched no rule, so nothing limits it. Once for each shape. */
  unmatched: [shape: { readonly domain: string; readonly keys: readonly string[] }];
}

/** A token bucket defined in code. Its methods are the limiter's, without the descriptors. */
export interface Bucket {
  check(options?: CostOptions): Decision;
  take(options?: CostOptions): Promise<Decision>;
  peek(options?: CostOptions): Promise<Decision>;
  charge(options?: CostOptions): Promise<Decision>;
  refund(options?: CostOptions): Promise<void>;
  reset(): Promise<void>;
  acquire(options?: AcquireOptions): Promise<Decision>;
  run<Result>(fn: () => Result | PromiseLike<Result>, options?: RunOptions<Result>): Promise<Result>;
  pause(durationMs: number): Promise<void>;
  resume(): Promise<void>;
}

export interface Limiter {
  /** Decides at once. It may spend on credit while a refill is on its way. */
  check(descriptors: Descriptors, options?: CallOptions): Decision;
  /** Admits only tokens that the server granted, and asks it when there are none at hand. */
  take(descriptors: Descriptors, options?: CallOptions): Promise<Decision>;
  /** Whether this would pass now. It asks the store and spends nothing, so it holds no place for the caller. */
  peek(descriptors: Descriptors, options?: CallOptions): Promise<Decision>;
  /** Records the cost, even past the limit, and at most once. The decision says whether it fitted. */
  charge(descriptors: Descriptors, options?: CallOptions): Promise<Decision>;
  /** Takes the cost off the usage, down to zero. */
  refund(descriptors: Descriptors, options?: CallOptions): Promise<void>;
  /** Forgets the usage and any pause. A server takes it with its bearer token, or else from its own machine. */
  reset(descriptors: Descriptors, options?: LimitOptions): Promise<void>;
  /** Waits for a turn, by priority and then in arrival order. */
  acquire(descriptors: Descriptors, options?: AcquireOptions): Promise<Decision>;
  /** Waits for a slot under `max_concurrent` and a turn, runs `fn`, and frees the slot. */
  run<Result>(
    descriptors: Descriptors,
    fn: () => Result | PromiseLike<Result>,
    options?: RunOptions<Result>,
  ): Promise<Result>;
  /** Stops the whole fleet on these keys. */
  pause(descriptors: Descriptors, durationMs: number, options?: LimitOptions): Promise<void>;
  /** Ends a pause on these keys, whoever began it. */
  resume(descriptors: Descriptors, options?: LimitOptions): Promise<void>;
  /** Resolves once no call of `acquire` or `run` is queued or running. */
  drain(): Promise<void>;
  /** Every process that gives the same domain and id shares the bucket. */
  bucket(id: string, options: BucketOptions): Bucket;
  stats(): LimiterStats;
  on<Name extends keyof LimiterEvents>(event: Name, listener: (...args: LimiterEvents[Name]) => void): this;
  off<Name extends keyof LimiterEvents>(event: Name, listener: (...args: LimiterEvents[Name]) => void): this;
  /** Rejects what is waiting, settles credit, returns unspent tokens, and disconnects once no `run` is left. */
  close(): Promise<void>;
}
