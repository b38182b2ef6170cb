// From the table to commander, and from what commander parsed to a value for each entry.
import type { Command, OptionValues } from 'commander';
import { Environment } from './drop-in/environment.js';
import { STAND_INS } from './drop-in/stand-ins.js';
import { optionOf, type Setting, type ValueOf } from './setting.js';
import { SETTINGS } from './table.js';

type Table = typeof SETTINGS;

export type Values = {
  readonly [Section in keyof Table]: {
    readonly [Name in keyof Table[Section]]: ValueOf<Table[Section][Name]>;
  };
};

/** Only what a flag or its TOKENWELL_ variable said. */
export type Given = { readonly [Section in keyof Table]: Partial<Values[Section]> };

/** All that the settings are made from. */
export interface Sources {
  readonly values: Values;
  readonly given: Given;
  readonly env: Environment;
}

/** The name of a variable that is read as the flag is, or a function where it takes more. */
export type StandIn<Value> = string | ((env: Environment, given: Given) => Value | undefined);

type BySection<Item> = Readonly<Record<string, Readonly<Record<string, Item | undefined>>>>;

function mapTable(pick: (setting: Setting, section: string, name: string) => unknown): unknown {
  return Object.fromEntries(
    Object.entries(SETTINGS).map(([section, entries]) => [
      section,
      Object.fromEntries(
        Object.entries(entries).map(([name, setting]) => [name, pick(setting, section, name)]),
      ),
    ]),
  );
}

export function addServeFlags(command: Command): Command {
  for (const setting of Object.values(SETTINGS).flatMap<Setting>(Object.values))
    command.addOption(optionOf(setting));
  return command;
}

/** A flag beats its TOKENWELL_ variable, then envoyproxy/ratelimit's variable, then the default. */
export function readSources(flags: OptionValues, variables: NodeJS.ProcessEnv): Sources {
  const flagValue = (setting: Setting): unknown => flags[optionOf(setting).attributeName()];
  const given = mapTable(flagValue) as Given;
  const env = new Environment(variables, given.server.dropIn === true);
  const standIns: BySection<StandIn<unknown>> = STAND_INS;
  const standInValue = (setting: Setting, standIn: StandIn<unknown> | undefined) =>
    typeof standIn === 'string' ? env.parsed(standIn, setting.parse ?? String) : standIn?.(env, given);
  const values = mapTable(
    (setting, section, name) =>
      flagValue(setting) ?? standInValue(setting, standIns[section]?.[name]) ?? setting.default,
  ) as Values;
  return { values, given, env };
}
