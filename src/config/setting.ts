import type { Option } from 'commander';
import { boolean, flag, toggle } from './flags.js';

/** One entry of the table. With neither `parse` nor `choices`, its value is the text as given. */
export interface Setting {
  /** As the help shows it: `--grpc-port <port>`. Its variable is named after it. */
  readonly flag: string;
  readonly help: string;
  readonly parse?: (text: string) => unknown;
  readonly choices?: readonly string[];
  readonly default?: string | number | boolean;
  /** For a default that would mean little in the help, such as a path inside the package. */
  readonly defaultInWords?: string;
}

/** Spread into an entry that is off unless it is given. */
export const SWITCH = { parse: boolean, default: false };

type Parsed<Entry> = Entry extends { parse: (text: string) => infer Value }
  ? Value
  : Entry extends { choices: readonly (infer Choice)[] }
    ? Choice
    : string;

export type ValueOf<Entry> = Entry extends { default: unknown } ? Parsed<Entry> : Parsed<Entry> | undefined;

/** Commander is not told the default: one of envoyproxy/ratelimit's variables may come before it. */
export function optionOf(setting: Setting): Option {
  if (setting.parse === boolean && !setting.default) return toggle(setting.flag, setting.help);
  const shown = setting.defaultInWords ?? setting.default;
  const option = flag(
    setting.flag,
    shown === undefined ? setting.help : `${setting.help} (default: ${shown})`,
  );
  if (setting.choices) return option.choices(setting.choices);
  return setting.parse ? option.argParser(setting.parse) : option;
}
