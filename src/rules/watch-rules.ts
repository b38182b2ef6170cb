import type { Clock, Timer } from '../core/clock.js';
import { fingerprinter } from './fingerprint.js';
import { type LoadedRules, type LoadOptions, loadRules } from './load-rules.js';

export interface WatchOptions extends LoadOptions {
  readonly clock: Clock;
  /** Between looks at the files. A change is applied at the second look that finds it. */
  readonly intervalMs?: number | undefined;
  /** Called for each reload, but not for the first load. */
  onLoad(loaded: LoadedRules): void;
  /** Called once for each state of the files that cannot be loaded. */
  onError(error: Error): void;
}

export interface RulesWatch {
  readonly initial: LoadedRules;
  close(): void;
}

const DEFAULT_INTERVAL_MS = 400;

/**
 * Loads the rules, and again whenever their files change. It polls, because change events are lost
 * across symlink swaps, bind mounts and network file systems.
 */
export async function watchRules(path: string, options: WatchOptions): Promise<RulesWatch> {
  const { clock, intervalMs = DEFAULT_INTERVAL_MS } = options;
  const look = fingerprinter(path, options.everyFile ?? false, clock);
  // Taken before the load, so that a change during it is found by the first look.
  let handled = await look();
  let previous = handled;
  const initial = await loadRules(path, options);
  let timer: Timer;
  let closed = false;

  async function reloadIfSettled(): Promise<void> {
    const current = await look();
    const settled = current === previous;
    previous = current;
    if (!settled || current === handled) return;
    const result = await loadRules(path, options).catch(asError);
    // Files that changed while they were read may have been read half old and half new.
    if ((await look()) !== current || closed) return;
    handled = current;
    if (result instanceof Error) options.onError(result);
    else options.onLoad(result);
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
    initial,
    close() {
      closed = true;
      timer.cancel();
    },
  };
}

function asError(error: unknown): Error {
  return error instanceof Error ? error : new Error(String(error));
}
