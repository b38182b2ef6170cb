export type DecimalMark = '.' | ',';

const PLAIN = /^\d+$/;
const DECIMAL = /^\+?(\d+([.,]\d*)?|[.,]\d+)$/;
const GROUPED = /^[1-9]\d{0,2}([.,'’\s])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?$/;
/** 1,234 is a thousand and more in one country, and little over one in the next. */
const EITHER = /^[1-9]\d{0,2}[.,]\d{3}$/;
const SCIENTIFIC = /^\d(?:[.,](\d+))?e([+-]?\d+)$/i;

/** The decimal mark that a number gives away, if it does. */
export function decimalMarkOf(text: string): DecimalMark | undefined {
  if (EITHER.test(text)) return undefined;
  const [, group, mark] = GROUPED.exec(text) ?? [];
  if (group === '.') return ',';
  if (group === ',') return '.';
  return (mark ?? (DECIMAL.test(text) ? /[.,]/.exec(text)?.[0] : undefined)) as DecimalMark | undefined;
}

/** A number of at least zero, as a program or a spreadsheet writes it, or NaN. `mark` settles "1,234". */
export function numberOf(text: string, mark: DecimalMark | undefined): number {
  if (PLAIN.test(text)) return Number(text);
  const isFraction = EITHER.test(text) && (!mark || text.includes(mark));
  const [, group] = (!isFraction && GROUPED.exec(text)) || [];
  if (group) return Number(text.replaceAll(group, '').replace(',', '.'));
  if (DECIMAL.test(text)) return Number(text.replace(',', '.'));
  const [, digits = '', exponent] = SCIENTIFIC.exec(text) ?? [];
  // A spreadsheet shows a long number as 1.7E+12, and saves it so, with its last digits lost.
  return digits.length >= Number(exponent) ? Number(text.replace(',', '.')) : Number.NaN;
}
