// For the commands that read limits without serving them. They look where `serve` would, and in its way.
import type { Command } from 'commander';
import type { LoadOptions } from '../rules/files/load-rules.js';
import { Environment, refuse } from './drop-in/environment.js';
import { runtimeFolderAt } from './drop-in/limit-variables.js';
import { limitsOf } from './serve-settings.js';
import { SETTINGS } from './table.js';
import { readSources } from './values.js';

/** Only these are read, so that a bad PORT, say, does not stop a command that opens none. */
const ABOUT_LIMITS = /^(RUNTIME_|CONFIG_TYPE$|MERGE_DOMAIN_CONFIG$)/;

export interface LimitFlags {
  config?: string | undefined;
  dropIn?: boolean;
  mergeDomains?: boolean;
}

/** Plain switches: `serve`'s take an optional value, and would swallow the argument after them. */
export function addLimitFlags(command: Command): Command {
  const { dropIn, mergeDomains } = SETTINGS.server;
  return command
    .option(dropIn.flag, 'read a folder as "serve --drop-in" does: every file, at any depth')
    .option(mergeDomains.flag, mergeDomains.help);
}

export function limitsToRead(
  flags: LimitFlags,
  variables: NodeJS.ProcessEnv,
): LoadOptions & { path: string } {
  const own = new Environment(variables, false);
  const switchOf = (name: string) => (own.text(name) ? own.isOn(name) : undefined);
  const sources = readSources(
    {
      config: flags.config ?? own.text('TOKENWELL_CONFIG'),
      dropIn: flags.dropIn ?? switchOf('TOKENWELL_DROP_IN'),
      mergeDomains: flags.mergeDomains ?? switchOf('TOKENWELL_MERGE_DOMAINS'),
    },
    Object.fromEntries(Object.entries(variables).filter(([name]) => ABOUT_LIMITS.test(name))),
  );
  const limits =
    flags.dropIn && flags.config ? runtimeFolderAt(flags.config, sources.env) : limitsOf(sources);
  if (limits.kind === 'xds')
    refuse(
      'CONFIG_TYPE says that the limits come over xDS, so there is no file to read; name one, or ask a server with "explain --address"',
    );
  return { path: limits.path, ...limits.search, mergeDomains: sources.values.server.mergeDomains };
}
