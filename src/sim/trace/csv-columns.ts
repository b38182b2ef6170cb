import { printable, type Unreadable } from './format.js';
import { dateMs, TIME_UNIT_NAMES, TIME_UNITS, type TimeUnit } from './times.js';

/** Where a record has each thing: a position from zero, or -1 for nowhere. */
export interface Columns {
  readonly time: number;
  /** The day, when `time` is only the time of day. */
  readonly date: number;
  readonly key: number;
  readonly cost: number;
  readonly header: readonly string[] | undefined;
  /** The unit that the header names. */
  readonly unit: TimeUnit | undefined;
}

// Of several columns that fit, the one whose name comes first here is taken.
const TIME_NAMES = 'timestamp time datetime ts starttime createdat epoch unixtime unix date when at t';
const KEY_NAMES =
  'key apikey caller user userid username client clientid customer customerid tenant tenantid account accountid ' +
  'ip clientip ipaddress address clientaddress remoteaddr remoteaddress';
const COST_NAMES = 'cost tokens totaltokens hits hitsaddend weight amount units count';
const ROLES = [TIME_NAMES, KEY_NAMES, COST_NAMES];

/** An export may begin with a title and a few notes, but not with more. */
const MAX_HEADER_LINE = 20;

/** "Time (ms)", "time_ms" and "timeMs" are all the time, in milliseconds. */
function nameOf(title: string): { name: string; unit: TimeUnit | undefined } {
  const words =
    title
      .replace(/([a-z])([A-Z])/g, '$1 $2')
      .toLowerCase()
      .match(/[\p{L}\d]+/gu) ?? [];
  const unit = TIME_UNIT_NAMES.find((name) => TIME_UNITS[name].words.test(words.at(-1) ?? ''));
  return { name: unit ? words.slice(0, -1).join('') || 'time' : words.join(''), unit };
}

function find(header: readonly string[], known: string): number {
  const names = header.map((title) => nameOf(title).name);
  return names.indexOf(known.split(' ').find((name) => names.includes(name)) ?? '?');
}

function isValue(field: string): boolean {
  return /^\d[\d.,:/ -]*$/.test(field) || !Number.isNaN(dateMs(field));
}

function hasValue(fields: readonly string[]): boolean {
  return fields.length > 1 && fields.some(isValue);
}

/** The header may have a title above it and units below, so it is the line that names the most columns. */
function headerOf(records: readonly string[][]): string[] | undefined {
  const named = (fields: string[]) => ROLES.filter((names) => find(fields, names) >= 0).length;
  const top = records.slice(0, MAX_HEADER_LINE);
  const [best] = top.filter((fields) => !hasValue(fields)).sort((a, b) => named(b) - named(a));
  if (best && named(best) >= 2) return best;
  // With fewer known names, only its place and width tell it from a bad line.
  const firstData = top.findIndex(hasValue);
  const width = Math.max(2, top[firstData]?.filter(Boolean).length ?? 0);
  return top
    .slice(0, firstData < 0 ? 1 : firstData)
    .findLast((fields) => fields.length >= width && fields.filter(Boolean).length > 1);
}

function positionOf(choice: string | undefined, titles: readonly string[]): number | undefined {
  if (!choice) return -1;
  const named = titles.findIndex((title) => title.toLowerCase() === choice.toLowerCase());
  if (named >= 0) return named;
  return /^[1-9]\d*$/.test(choice) ? Number(choice) - 1 : undefined;
}

/** Finds the columns by `chosen`, or by the header, or takes them to be time, key and cost. */
export function columnsOf(
  records: readonly string[][],
  chosen: readonly string[] | undefined,
): Columns | Unreadable {
  const header = headerOf(records);
  const example = records.slice(header ? records.indexOf(header) : 0).find(hasValue) ?? [];
  const titles = header ?? [];
  const listed = header ? `the header has ${printable(titles.join(', '))}` : 'there is no header';
  const at = (time: number, key: number, cost: number): Columns => {
    const date = /^\d\d?:/.test(example[time] ?? '') ? find(titles, 'date day') : -1;
    return { time, date, key, cost, header, unit: nameOf(titles[time] ?? '').unit };
  };

  if (chosen) {
    const [time, key, cost] = [0, 1, 2].map((index) => positionOf(chosen[index], titles));
    if (time !== undefined && key !== undefined && cost !== undefined) return at(time, key, cost);
    return {
      reason: `there is no column "${chosen.find((name) => positionOf(name, titles) === undefined)}": ${listed}`,
    };
  }
  const [time = -1, key = -1, cost = -1] = ROLES.map((names) => find(titles, names));
  if (Math.max(time, key, cost) < 0 && titles.filter(Boolean).length <= 3) return at(0, 1, 2);
  const others = titles.flatMap((title, index) =>
    title === '' || [time, key, cost].includes(index) ? [] : index,
  );
  const missing = [time, key].filter((index) => index < 0).length;
  // A column with an unknown name is taken only where it cannot be anything else.
  if (missing === 0 || (missing === 1 && others.length === 1))
    return at(time < 0 ? (others[0] ?? -1) : time, key < 0 ? (others[0] ?? -1) : key, cost);
  if (time >= 0 && others.length === 0) return at(time, -1, cost);
  return { reason: `name the columns of time, key and cost with --columns: ${listed}` };
}
