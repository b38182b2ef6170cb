import { messageOf, TokenwellError } from '../../base/errors.js';
import { boolean } from '../flags.js';

const UNIT_MS: Record<string, number> = {
  ns: 1e-6,
  us: 1e-3,
  µs: 1e-3,
  ms: 1,
  s: 1000,
  m: 60_000,
  h: 3_600_000,
};
const DURATION_PART = /(\d+\.?\d*|\.\d+)(ns|us|µs|ms|s|m|h)/g;

export function refuse(reason: string): never {
  throw new TokenwellError('INVALID_CONFIG', reason);
}

/** A duration as Go writes it: `1h30m`, `250ms`, `0`. */
export function durationMs(written: string): number {
  // Go takes the Greek letter as well as the micro sign.
  const text = written.replace(/^\+(?=.)/, '').replaceAll('\u03bc', '\u00b5');
  if (text !== '0' && text.replace(DURATION_PART, '') !== '')
    throw new Error('It must be a duration such as 500ms, 10s or 1h30m.');
  const parts = [...text.matchAll(DURATION_PART)];
  return Math.ceil(
    parts.reduce((sum, [, count, unit = '']) => sum + Number(count) * (UNIT_MS[unit] ?? 0), 0),
  );
}

/** A parser for one of a few words, in either case. */
export function oneOf<const Word extends string>(...words: Word[]): (text: string) => Word {
  return (text) => {
    const word = words.find((candidate) => candidate.toLowerCase() === text.toLowerCase());
    if (word) return word;
    throw new Error(`It must be one of ${words.join(', ')}.`);
  };
}

/** Reads envoyproxy/ratelimit's variables. An empty one counts as unset. */
export class Environment {
  /** What the operator should hear at start-up. */
  readonly notices: string[] = [];
  /** Whether envoyproxy/ratelimit's defaults apply too. */
  readonly dropIn: boolean;
  readonly #env: NodeJS.ProcessEnv;

  constructor(env: NodeJS.ProcessEnv, dropIn: boolean) {
    this.#env = env;
    this.dropIn = dropIn;
  }

  text(name: string): string | undefined {
    return this.#env[name] || undefined;
  }

  /** The error names the variable but not its value, which may hold a password. */
  parsed<Value>(name: string, parse: (text: string) => Value): Value | undefined {
    const text = this.text(name);
    try {
      return text === undefined ? undefined : parse(text);
    } catch (error) {
      refuse(`${name} cannot be used: ${messageOf(error).replace(/^It /, 'it ').replace(/\.$/, '')}`);
    }
  }

  isOn(name: string): boolean {
    return this.parsed(name, boolean) ?? false;
  }

  /** Tells of those that are set, because the operator may be counting on them. */
  ignore(names: readonly string[], reason: string): undefined {
    for (const name of names) if (this.text(name)) this.notices.push(`${name} is ignored: ${reason}`);
  }
}
