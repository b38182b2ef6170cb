export const TIME_UNITS = {
  s: { name: 'seconds', ms: 1000, words: /^(s|secs?|seconds?)$/ },
  ms: { name: 'milliseconds', ms: 1, words: /^(ms|msec|millis|milliseconds?)$/ },
  us: { name: 'microseconds', ms: 1e-3, words: /^(us|usec|micros|microseconds?)$/ },
  ns: { name: 'nanoseconds', ms: 1e-6, words: /^(ns|nsec|nanos?|nanoseconds?)$/ },
} as const;
export type TimeUnit = keyof typeof TIME_UNITS;
export const TIME_UNIT_NAMES = Object.keys(TIME_UNITS) as TimeUnit[];

/** Any later time is a mistake, and too large for the clock to count in fractions of a millisecond. */
const LATEST_MS = Date.UTC(2100, 0);
/** As a count from 1970, no trace begins before 1973; that tells the units apart. */
const EARLIEST_EPOCH_MS = 1e11;

const MONTHS = ['jan', 'feb', 'mar', 'apr', 'may', 'jun', 'jul', 'aug', 'sep', 'oct', 'nov', 'dec'];
const TIME_OF_DAY =
  String.raw`(?:T|:|,?\s+)(?<hour>\d\d?):(?<minute>\d\d)(?::(?<second>\d\d)(?:[.,](?<fraction>\d+))?)?` +
  String.raw`\s?(?<half>[AP]M)?\s?(?:Z|UTC|GMT)?(?:(?<sign>[+-])(?<zoneHour>\d\d):?(?<zoneMinute>\d\d)?(?: UTC)?)?$`;
/** Only dates that can be read one way: 01/02/2025 is not among them. */
const DATES = [
  String.raw`(?<year>\d{4})[-/](?<month>\d\d?)[-/](?<day>\d\d?)`,
  String.raw`(?:[a-z]{3}, )?(?<day>\d\d?)[-/ ](?<month>[a-z]{3})[-/ ](?<year>\d{4})`,
  String.raw`(?<day>\d\d?)\.(?<month>\d\d?)\.(?<year>\d{4})`,
].map((date) => new RegExp(`^${date}${TIME_OF_DAY}`, 'i'));

/** Rounded to a microsecond, so that every spelling of one time gives the same number. NaN out of range. */
export function checkedMs(timeMs: number): number {
  const wholeMs = Math.floor(timeMs);
  return timeMs >= 0 && timeMs < LATEST_MS
    ? wholeMs + Math.round((timeMs - wholeMs) * 1000) / 1000
    : Number.NaN;
}

/** A date and time, in UTC unless it names an offset, or NaN. `Date.parse` would use the local zone. */
export function dateMs(text: string): number {
  let parts: Record<string, string | undefined> | undefined;
  for (const date of DATES) parts ??= date.exec(text)?.groups;
  if (!parts) return Number.NaN;
  const { year, month = '', day, hour, minute, second = 0, fraction = 0, half } = parts;
  const monthIndex = month.length === 3 ? MONTHS.indexOf(month.toLowerCase()) : Number(month) - 1;
  const midnightMs = Date.UTC(Number(year), monthIndex, Number(day));
  const hours = half ? (Number(hour) % 12) + (half.toUpperCase() === 'PM' ? 12 : 0) : Number(hour);
  // A minute may end in a leap second.
  if (
    new Date(midnightMs).getUTCMonth() !== monthIndex ||
    hours > 23 ||
    Number(minute) > 59 ||
    Number(second) > 60
  )
    return Number.NaN;
  const { sign, zoneHour = 0, zoneMinute = 0 } = parts;
  const zoneMinutes = (sign === '-' ? -1 : 1) * (Number(zoneHour) * 60 + Number(zoneMinute));
  const seconds = (hours * 60 + Number(minute) - zoneMinutes) * 60 + Number(second);
  return checkedMs(midnightMs + seconds * 1000 + Number(`0.${fraction}`) * 1000);
}

/** The unit in which this number is a date of our time, if there is one. */
export function epochUnitOf(value: number): TimeUnit | undefined {
  return TIME_UNIT_NAMES.find((unit) => {
    const timeMs = value * TIME_UNITS[unit].ms;
    return timeMs >= EARLIEST_EPOCH_MS && timeMs < LATEST_MS;
  });
}
