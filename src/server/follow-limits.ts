import type { Clock } from '../base/clock.js';
import { messageOf } from '../base/errors.js';
import type { ServerSettings } from '../config/settings.js';
import { type CheckedLimits, checkLimits } from '../rules/check-limits.js';
import { readLimitFiles } from '../rules/files/limit-files.js';
import { watchRules } from '../rules/files/watch-rules.js';
import type { Snapshot } from '../rules/snapshot.js';
import type { Logger } from '../telemetry/log.js';

export interface LimitsListener {
  /** Called for the first limits, and for each change; never while the last call is pending. */
  onLoad(snapshot: Snapshot): Promise<void>;
  /** A change could not be used. */
  onError(message: string): void;
}

/** Keeps a listener supplied with limits. Resolves once the ports may open. */
export type LimitsSource = (listener: LimitsListener) => Promise<{ close(): void }>;

/** The limits from files or over xDS. It logs their warnings and errors. */
export function followLimits(
  { limits, mergeDomains, engine }: ServerSettings,
  { clock, log }: { clock: Clock; log: Logger },
): LimitsSource {
  const build = { mergeDomains, calendarMonths: engine.calendarMonths };
  return async (listener) => {
    const onLoad = ({ snapshot, warnings }: CheckedLimits) => {
      for (const warning of warnings) log.warn(warning);
      return listener.onLoad(snapshot);
    };
    const onError = (error: Error) => {
      listener.onError(messageOf(error));
      log.error(`the limits were not reloaded, and the last good ones stay:\n${messageOf(error)}`);
    };
    if (limits.kind === 'files') {
      const { path, search } = limits;
      const load = async () =>
        checkLimits({
          files: await readLimitFiles(path, search),
          options: build,
        });
      return watchRules(path, { search, clock, load, onLoad, onError });
    }
    const { AdsClient } = await import('../rules/xds/ads-client.js');
    return new Promise((resolve) => {
      const client = new AdsClient(limits, {
        clock,
        orderMatters: mergeDomains,
        async apply(resources) {
          await onLoad(await checkLimits({ resources, options: build }));
          resolve(client);
        },
        onRefused: onError,
        onProblem: (problem) => log.error(problem),
      });
      if (limits.waitForFirst) log.warn(`waiting for limits from the xDS server at ${limits.address}`);
      else resolve(client);
    });
  };
}
