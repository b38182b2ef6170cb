import type { Clock } from '../base/clock.js';
import type { ServerSettings } from '../config/settings.js';
import type { Store } from '../model/store.js';
import { withFallback } from '../store/fallback-store.js';
import { MemoryStore } from '../store/memory/memory-store.js';
import { keepStateFile } from '../store/memory/state-file.js';
import type { Logger } from '../telemetry/log.js';

export interface OpenStore {
  readonly store: Store;
  close(): Promise<void>;
}

export async function openStore(settings: ServerSettings, clock: Clock, log: Logger): Promise<OpenStore> {
  const { redis, maxKeys, stateFile, stateIntervalMs, onError } = settings.store;
  if (!redis) {
    const store = new MemoryStore({ clock, maxKeys });
    const onProblem = (problem: string) => log.error(problem);
    const saveState = stateFile
      ? await keepStateFile({
          path: stateFile,
          table: store.table,
          clock,
          intervalMs: stateIntervalMs,
          onProblem,
        })
      : undefined;
    return { store, close: () => store.close().then(saveState) };
  }
  const { RedisStore } = await import('../store/redis/redis-store.js');
  const shared = await RedisStore.open({
    address: redis,
    perSecondAddress: settings.store.perSecondRedis,
    prefix: settings.store.keyPrefix,
    timeoutMs: settings.store.timeoutMs,
    clock: settings.engine.referenceKeys ? clock : undefined,
    onHealth: (problem) => (problem ? log.error(problem) : log.info('Redis is answering')),
  });
  const store = onError === 'local' ? withFallback(shared, new MemoryStore({ clock, maxKeys })) : shared;
  return { store, close: () => store.close() };
}
