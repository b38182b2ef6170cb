// What vendors' headers say of their limits.

/** One of a vendor's limits. */
export interface VendorLimit {
  /** It counts tokens, so it can refuse a call while some are left. */
  readonly countsTokens: boolean;
  readonly remaining: number | undefined;
  readonly resetMs: number;
}

const NUMBER = /^\d+(\.\d+)?$/;
/** Go's way to write a duration, which OpenAI uses: "6m0s". */
const DURATION = /^(\d+(\.\d+)?(ms|s|m|h))+$/;
const UNIT_MS: Readonly<Record<string, number>> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000 };
/** No reset is thirty years off, so a larger number is a time since 1970: in seconds, or past 1e12 in ms. */
const EPOCH_SECONDS = 1e9;
const EPOCH_MS = 1e12;

function numberOf(text: string | null | undefined): number | undefined {
  return text && NUMBER.test(text) ? Number(text) : undefined;
}

/** Read against the vendor's own clock, where it gives one. */
function untilMs(timeMs: number, headers: Headers): number | undefined {
  const nowMs = Date.parse(headers.get('date') ?? '') || Date.now();
  return Number.isNaN(timeMs) ? undefined : Math.max(0, timeMs - nowMs);
}

function dateMs(text: string): number {
  if (/^\d{4}-\d\d-\d\dT.+(Z|[+-]\d\d:?\d\d)$/i.test(text)) return Date.parse(text);
  // Every form of HTTP date begins with a weekday and is in GMT, though one does not say so.
  return /^[A-Z][a-z]{2}/.test(text) ? Date.parse(text.endsWith('GMT') ? text : `${text} GMT`) : Number.NaN;
}

function resetMsOf(text: string, headers: Headers): number | undefined {
  if (DURATION.test(text)) {
    const parts = Array.from(text.matchAll(/([\d.]+)([a-z]+)/g));
    return parts.reduce((sum, [, amount, unit = '']) => sum + Number(amount) * (UNIT_MS[unit] ?? 0), 0);
  }
  const amount = numberOf(text);
  if (amount === undefined) return untilMs(dateMs(text), headers);
  if (amount < EPOCH_SECONDS) return amount * 1000;
  return untilMs(amount < EPOCH_MS ? amount * 1000 : amount, headers);
}

export function retryAfterMs(headers: Headers): number | undefined {
  const text = headers.get('retry-after') ?? '';
  const seconds = numberOf(text);
  const stated = seconds === undefined ? untilMs(dateMs(text), headers) : seconds * 1000;
  return numberOf(headers.get('retry-after-ms')) ?? stated;
}

/** The IETF draft's field: `"name";r=0;t=30` for each limit, or in earlier drafts `remaining=0, reset=30`. */
function draftLimits(field: string): VendorLimit[] {
  const bare = field.replace(/"(\\.|[^"\\])*"/g, '""');
  const items = /\bremaining=/.test(bare) ? [bare] : bare.split(',');
  return items.flatMap((item) => {
    const remaining = numberOf(/\b(?:r|remaining)=([^;,\s]+)/.exec(item)?.[1]);
    const seconds = numberOf(/\b(?:t|reset)=([^;,\s]+)/.exec(item)?.[1]);
    return seconds === undefined ? [] : { countsTokens: false, remaining, resetMs: seconds * 1000 };
  });
}

/** Vendors name their pairs of headers alike: `x-ratelimit-reset-tokens`, `anthropic-ratelimit-tokens-reset`. */
export function limitsIn(headers: Headers): VendorLimit[] {
  const limits = draftLimits(headers.get('ratelimit') ?? '');
  for (const [name, value] of headers) {
    const resetMs = /rate-?limit-.*reset/.test(name) ? resetMsOf(value, headers) : undefined;
    if (resetMs === undefined) continue;
    const remaining = numberOf(headers.get(name.replace(/reset(-after)?/, 'remaining')));
    limits.push({ countsTokens: name.includes('tokens'), remaining, resetMs });
  }
  return limits;
}
