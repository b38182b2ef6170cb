import type { Clock } from '../core/clock.js';
import { TokenwellError } from '../core/errors.js';
import { type BuiltRules, buildRuleSet } from '../rules/build-rule-set.js';
import { RuleSet } from '../rules/rule-set.js';
import { watchRules } from '../rules/watch-rules.js';
import type { Logger } from '../telemetry/log.js';
import type { ServerSettings } from './settings.js';
import { AdsClient } from './xds/ads-client.js';
import { readConfig } from './xds/read-config.js';

class PendingRules extends RuleSet {
  override match(): never {
    throw new TokenwellError('UNAVAILABLE', 'no limits have been loaded yet');
  }
}

/** Stands in until the first limits arrive. It fails each call, where an empty set would allow it. */
export const PENDING_RULES: RuleSet = new PendingRules(new Map(), []);

export interface FollowOptions {
  readonly clock: Clock;
  readonly log: Logger;
  /** Called for the first limits, and for each change. */
  onLoad(loaded: BuiltRules): void;
  /** A change could not be used. */
  onError(error: Error): void;
}

/** Loads limits from files or over xDS, and keeps loading them. Resolves once the ports may open. */
export async function followLimits(
  { limits, mergeDomains, engine }: ServerSettings,
  { clock, log, onLoad, onError }: FollowOptions,
): Promise<{ close(): void }> {
  const build = { mergeDomains, calendarMonths: engine.calendarMonths };
  if (limits.kind === 'files') {
    const reading = { everyFile: limits.runtimeFolder, allowEmptyFolder: limits.runtimeFolder };
    const watch = await watchRules(limits.path, { ...build, ...reading, clock, onLoad, onError });
    onLoad(watch.initial);
    return watch;
  }
  return new Promise((resolve) => {
    const client = new AdsClient(limits, {
      clock,
      log,
      apply(resources) {
        onLoad(buildRuleSet(resources.map(readConfig), build));
        resolve(client);
      },
      onRefused: onError,
    });
    if (limits.waitForFirst) log.warn(`waiting for limits from the xDS server at ${limits.address}`);
    else resolve(client);
  });
}
