import type { EngineOptions } from '../engine/context.js';
import type { RedisAddress } from '../store/redis/redis-address.js';

export interface StoreSettings {
  /** Absent for the memory store. */
  readonly redis?: RedisAddress | undefined;
  readonly perSecondRedis?: RedisAddress | undefined;
  readonly keyPrefix?: string | undefined;
  readonly timeoutMs?: number | undefined;
  readonly maxKeys?: number | undefined;
  readonly stateFile?: string | undefined;
  readonly stateIntervalMs?: number | undefined;
  readonly onError: 'error' | 'allow' | 'deny' | 'local';
}

/** Everything that a server needs, once flags and the environment have been read. */
export interface ServerSettings {
  readonly config: string;
  readonly mergeDomains: boolean;
  readonly host: string;
  readonly grpcPort: number;
  readonly store: StoreSettings;
  readonly engine: Omit<EngineOptions, 'onStoreError'>;
  /** How long to stay open but unready at shutdown, so that balancers can move away. */
  readonly drainMs: number;
}
