import { InvalidArgumentError, Option } from 'commander';

/** An option that `TOKENWELL_<FLAG>` can also set. The flag wins. */
export function flag(usage: string, description: string): Option {
  const option = new Option(usage, description);
  return option.env(`TOKENWELL_${option.name().toUpperCase().replaceAll('-', '_')}`);
}

export function wholeNumber(min: number, max = Number.MAX_SAFE_INTEGER): (text: string) => number {
  return (text) => {
    const number = /^\d[\d_]*$/.test(text) ? Number(text.replaceAll('_', '')) : Number.NaN;
    if (number >= min && number <= max) return number;
    const range = max === Number.MAX_SAFE_INTEGER ? `of at least ${min}` : `from ${min} to ${max}`;
    throw new InvalidArgumentError(`It must be a whole number ${range}.`);
  };
}

export const port = wholeNumber(0, 65535);

/** The spellings that Go's strconv.ParseBool takes. */
export function boolean(text: string): boolean {
  if (/^(1|t|true)$/i.test(text)) return true;
  if (/^(0|f|false)$/i.test(text)) return false;
  throw new InvalidArgumentError('It must be true or false.');
}

/** A switch. It takes an optional value, so that `TOKENWELL_<FLAG>=false` means off. */
export function toggle(name: string, description: string): Option {
  const option = flag(`${name} [true|false]`, description).argParser(boolean);
  // Commander would take `--no-x` for the opposite of an `--x`, and its variable for set whatever it says.
  option.negate = false;
  return option;
}

/** Left empty by mistake, these would switch a protection off, so they are refused instead. */
const PROTECTION = /^TOKENWELL_(TOKEN$|TLS_)/;

/** Removes the variables that only look like settings. */
export function dropFalseSettings(env: NodeJS.ProcessEnv): void {
  for (const [name, value = ''] of Object.entries(env)) {
    // Kubernetes sets `NAME_PORT=tcp://…` for every Service, even one called "statsd" or "grpc".
    if (name.endsWith('_PORT') && /^(tcp|udp|sctp):\/\//.test(value)) delete env[name];
    else if (value === '' && name.startsWith('TOKENWELL_') && !PROTECTION.test(name)) delete env[name];
  }
}
