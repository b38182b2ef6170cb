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
