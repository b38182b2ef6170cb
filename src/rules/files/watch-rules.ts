import type { Clock, Timer } from '../../base/clock.js';
import { hasCode } from '../../base/errors.js';
import type { Search } from './find-limit-files.js';
import { fingerprinter } from './fingerprint.js';

export interface WatchOptions<Loaded> {
  readonly search?: Search | undefined;
  readonly clock: Clock;
  /** Between looks at the files. A change is applied at the second look that finds it. */
  readonly intervalMs?: number | undefined;
  /** Reads the files. */
  load(): Promise<Loaded>;
  /** Called for each load, the first included. */
  onLoad(loaded: Loaded): unknown;
  /** Called once for each state of the files that cannot be loaded. */
  onError(error: Error): void;
}

const DEFAULT_INTERVAL_MS = 400;
/** After a load that failed through no fault of the files. If memory was short, it needs time to ease. */
const RETRY_MS = 10_000;

/**
 * Loads the rules, and again whenever their files change. It polls, because change events are lost
 * across symlink swaps, bind mounts and network file systems.
 */
export async function watchRules<Loaded>(
  path: string,
  options: WatchOptions<Loaded>,
): Promise<{ close(): void }> {
  const { clock, intervalMs = DEFAULT_INTERVAL_MS } = options;
  const look = fingerprinter(path, options.search ?? {}, clock);
  // Taken before the load, so that a change during it is found by the first look.
  let handled = await look();
  let previous = handled;
  await options.onLoad(await options.load());
  let timer: Timer;
  let closed = false;
  let retryAtMs = Number.POSITIVE_INFINITY;

  async function reloadIfSettled(): Promise<void> {
    const current = await look();
    const settled = current === previous;
    previous = current;
    if (!settled || (current === handled && clock.monotonicMs() < retryAtMs)) return;
    const result = await options.load().catch(asError);
    // Files that changed while they were read may have been read half old and half new.
    if ((await look()) !== current || closed) return;
    handled = current;
    retryAtMs = hasCode(result, 'UNAVAILABLE') ? clock.monotonicMs() + RETRY_MS : Number.POSITIVE_INFINITY;
    if (result instanceof Error) options.onError(result);
    else await options.onLoad(result);
  }

  function schedule(): void {
    if (closed) return;
    timer = clock.inBackground(intervalMs, () => {
      reloadIfSettled()
        .catch((error) => options.onError(asError(error)))
        .finally(schedule);
    });
  }

  schedule();
  return {
    close() {
      closed = true;
      timer.cancel();
    },
  };
}

function asError(error: unknown): Error {
  return error instanceof Error ? error : new Error(String(error));
}
