const COMPACT = new Intl.NumberFormat('en', { notation: 'compact', maximumSignificantDigits: 3 });
const WHOLE = new Intl.NumberFormat('en', { maximumFractionDigits: 0 });

export function count(number: number): string {
  return (Math.abs(number) < 1e6 ? WHOLE : COMPACT).format(number);
}

/** "1 key", "2 keys". */
export function counted(number: number, noun: string): string {
  return `${count(number)} ${noun}${number === 1 ? '' : 's'}`;
}

export function rate(perSecond: number): string {
  return perSecond < 10 ? String(Number(perSecond.toFixed(1))) : count(perSecond);
}

export function duration(ms: number): string {
  const seconds = Math.max(0, Math.round(ms / 1000));
  if (seconds < 90) return `${seconds} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86_400)} days`;
}

export function moment(atMs: number): string {
  return new Date(atMs).toLocaleString(undefined, { dateStyle: 'medium', timeStyle: 'medium' });
}

export function total(trend: readonly number[]): number {
  return trend.reduce((sum, hits) => sum + hits, 0);
}

const RATE_SPAN_MS = 10_000;

/** A second, over the last ten. */
export function rateOf(trend: readonly number[], slotMs: number): number {
  return (total(trend.slice(-RATE_SPAN_MS / slotMs)) * 1000) / RATE_SPAN_MS;
}
