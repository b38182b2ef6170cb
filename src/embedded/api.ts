import type { LimiterOptions } from '../sdk/api.js';

/** The content of a limit file. Its fields are checked as a file's are, when the limiter is made. */
export interface Limits {
  readonly domain: string;
  readonly descriptors?: readonly object[] | undefined;
}

export interface EmbeddedOptions extends Omit<LimiterOptions, 'address' | 'tls' | 'token' | 'timeoutMs'> {
  /** The path of a limit file or a folder of them, which is watched; or a file's content. Without it there are no rules. */
  readonly limits?: string | Limits | undefined;
  /** `memory`, the default, or a Redis URL as the server's `--store` takes it. */
  readonly store?: string | undefined;
  /** Put before every Redis key, as by the server's `--key-prefix`. */
  readonly keyPrefix?: string | undefined;
  /** How long Redis has to answer. Default 1000. */
  readonly timeoutMs?: number | undefined;
}
