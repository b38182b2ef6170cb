import { MAX_UINT32 } from '../../model/limit.js';
import { type Columns, columnsOf } from './csv-columns.js';
import { fieldsOf } from './csv-fields.js';
import { type Format, type FormatOptions, NO_KEY, printable, type Read, type Unreadable } from './format.js';
import { type DecimalMark, decimalMarkOf, numberOf } from './numbers.js';
import { checkedMs, dateMs, epochUnitOf, TIME_UNITS, type TimeUnit } from './times.js';

/** The comma is last, because it also appears inside numbers. */
const DELIMITERS = ['\t', ';', '|', ','];

interface Layout extends Columns {
  readonly delimiter: string;
  /** A record with more fields has a delimiter inside a value, and would be misread. */
  readonly width: number;
  /** What the times count. Undefined when they are dates. */
  readonly timeUnit: TimeUnit | undefined;
  readonly unitIsGuess: boolean;
  readonly timeMark: DecimalMark | undefined;
  readonly costMark: DecimalMark;
}

function median(values: readonly number[]): number {
  return values.toSorted((a, b) => a - b)[values.length >> 1] ?? 0;
}

function layoutOf(sample: readonly string[], delimiter: string, options: FormatOptions): Layout | Unreadable {
  const records = sample.map((line) => fieldsOf(line, delimiter)).filter((fields) => Array.isArray(fields));
  const columns = columnsOf(records, options.columns);
  if ('reason' in columns) return columns;
  const cells = (column: number) => records.map((fields) => fields[column] ?? '');
  const markIn = (column: number) => cells(column).map(decimalMarkOf).find(Boolean);
  const shownMark = markIn(columns.time) ?? markIn(columns.cost);
  // Spreadsheets part fields with semicolons where the comma is taken for decimals.
  const costMark = markIn(columns.cost) ?? shownMark ?? (delimiter === ';' ? ',' : '.');
  const namedUnit = options.timeUnit ?? columns.unit;
  // Seconds often have three decimals, and finer units seldom do.
  const timeMark = shownMark ?? (namedUnit && namedUnit !== 's' ? costMark : undefined);
  const counts = cells(columns.time)
    .map((cell) => numberOf(cell, timeMark))
    .filter(Number.isFinite);
  const dates = cells(columns.time).map(dateMs).filter(Number.isFinite);
  const knownUnit = namedUnit ?? epochUnitOf(median(counts));
  const unit = knownUnit ?? (counts.every(Number.isInteger) ? 'ms' : 's');
  const timeUnit = counts.length > dates.length ? unit : undefined;
  const width = columns.header?.length ?? Math.max(3, median(records.map(({ length }) => length)));
  return { ...columns, delimiter, width, timeUnit, unitIsGuess: !knownUnit, timeMark, costMark };
}

function describe({ header, time, key, cost, timeUnit, unitIsGuess }: Layout): string {
  const from = (column: number) =>
    header?.[column] ? `"${printable(header[column])}"` : `column ${column + 1}`;
  const unit = timeUnit
    ? ` in ${TIME_UNITS[timeUnit].name}${unitIsGuess ? ' (a guess: see --time-unit)' : ''}`
    : '';
  const keys = key < 0 ? 'no key' : `key from ${from(key)}`;
  return `CSV with time from ${from(time)}${unit}, ${keys} and ${cost < 0 ? 'a cost of 1' : `cost from ${from(cost)}`}`;
}

function timeIn(fields: readonly string[], { date, time, timeMark, timeUnit }: Layout): number | Unreadable {
  const text = date < 0 ? (fields[time] ?? '') : `${fields[date]} ${fields[time]}`;
  const count = numberOf(text, timeMark);
  const unit = timeUnit ?? epochUnitOf(count);
  const timeMs = unit && !Number.isNaN(count) ? checkedMs(count * TIME_UNITS[unit].ms) : dateMs(text);
  if (!Number.isNaN(timeMs)) return timeMs;
  const expected = timeUnit
    ? `in ${TIME_UNITS[timeUnit].name}`
    : 'such as 2025-01-31T12:00:00Z or 1738324800';
  return { reason: `"${printable(text)}" is not a time ${expected}` };
}

function readRecord(record: string, layout: Layout, keyOptional = false): Read {
  const fields = fieldsOf(record, layout.delimiter);
  if (!Array.isArray(fields)) return fields;
  // Files that were joined repeat their header.
  if (!fields.some(Boolean) || layout.header?.every((title, index) => title === fields[index]))
    return undefined;
  const timeMs = timeIn(fields, layout);
  if (typeof timeMs !== 'number') return timeMs;
  if (fields.findLastIndex(Boolean) >= layout.width)
    return { reason: `it has more than ${layout.width} fields` };
  const key = layout.key < 0 ? NO_KEY : fields[layout.key];
  if (!key && !keyOptional) return { reason: 'it has no key' };
  const costText = fields[layout.cost] || '1';
  const cost = numberOf(costText, layout.costMark);
  if (Number.isInteger(cost) && cost <= MAX_UINT32) return { timeMs, key: key || NO_KEY, cost };
  return { reason: `the cost "${printable(costText)}" is not a whole number from 0 to ${MAX_UINT32}` };
}

/** The ways in which the first lines of a file might be a table, the likeliest delimiter first. */
export function csvFormats(sample: readonly string[], options: FormatOptions): Format[] {
  const inMostLines = (delimiter: string) =>
    Number(2 * sample.filter((line) => line.includes(delimiter)).length >= sample.length);
  return DELIMITERS.toSorted((a, b) => inMostLines(b) - inMostLines(a)).map((delimiter) => {
    const layout = layoutOf(sample, delimiter, options);
    if ('reason' in layout) return { description: 'CSV', read: () => layout };
    return { description: describe(layout), read: (line) => readRecord(line, layout, options.keyOptional) };
  });
}
