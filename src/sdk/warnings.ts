// Mistakes that a released program may be making. They cannot throw, and must not pass in silence.

/** More than any program has mistakes. It stops names that come from users from filling a log. */
export const MAX_WARNINGS = 50;
const MAX_NAME_LENGTH = 64;

/** On one line, and short. */
export function quoted(name: string): string {
  return JSON.stringify(name.length > MAX_NAME_LENGTH ? `${name.slice(0, MAX_NAME_LENGTH)}…` : name);
}

/** Process warnings with one code, each given once. */
export class Warnings {
  readonly #code: string;
  readonly #given = new Set<string>();

  constructor(code: string) {
    this.#code = code;
  }

  /** Returns false for a message that was given before. */
  give(message: string): boolean {
    if (this.#given.has(message)) return false;
    if (this.#given.size >= MAX_WARNINGS) return true;
    this.#given.add(message);
    const last = this.#given.size === MAX_WARNINGS ? ' No more warnings of this kind will be given.' : '';
    process.emitWarning(`${message}${last}`, { type: 'TokenwellWarning', code: this.#code });
    return true;
  }
}

const unknownOptions = new Warnings('TOKENWELL_UNKNOWN_OPTION');

export function warnOfUnknownOptions(owner: string, options: object | undefined, known: readonly string[]) {
  for (const name in options) {
    if (!known.includes(name))
      unknownOptions.give(
        `${quoted(name)} is no option of ${owner}, and is ignored. Known: ${known.join(', ')}.`,
      );
  }
}
