// A mock model API, which counts requests and tokens over strict rolling windows. It knows no transport or clock.

/** Sizes like a chat service's: about 1,400 tokens on average, with a long tail up to 14,000. */
export function generatedSizes(count, random) {
  const normal = () => Math.sqrt(-2 * Math.log(1 - random())) * Math.cos(2 * Math.PI * random());
  return Array.from({ length: count }, () => Math.min(14_000, Math.ceil(1000 * Math.exp(0.8 * normal()))));
}

/** `othersPart` of each limit goes to another tenant, at an even pace. */
export function createModelVendor({ requests, tokens, windowMs, othersPart = 0 }) {
  const limits = { requests: requests * (1 - othersPart), tokens: tokens * (1 - othersPart) };
  const accepted = [];
  const used = { requests: 0, tokens: 0 };
  let oldest = 0;

  function forget(nowMs) {
    for (; accepted[oldest]?.atMs <= nowMs - windowMs; oldest++) {
      used.requests--;
      used.tokens -= accepted[oldest].tokens;
    }
  }

  function untilFitsMs(size, nowMs) {
    let last = oldest;
    let excess = used.tokens + size - limits.tokens - accepted[last].tokens;
    while (excess > 0) excess -= accepted[++last].tokens;
    return accepted[last].atMs + windowMs - nowMs;
  }

  /** As OpenAI's, a reset is the time until the whole limit is back. */
  function headers(nowMs) {
    forget(nowMs);
    const reset = `${Math.ceil(Math.max(0, (accepted.at(-1)?.atMs ?? 0) + windowMs - nowMs))}ms`;
    return Object.fromEntries(
      ['requests', 'tokens'].flatMap((name) => [
        [`x-ratelimit-remaining-${name}`, String(Math.floor(limits[name] - used[name]))],
        [`x-ratelimit-reset-${name}`, reset],
      ]),
    );
  }

  const vendor = {
    accepted,
    refusals: 0,
    /** The status and headers for a call of this size. */
    admit(size, nowMs) {
      forget(nowMs);
      if (used.requests + 1 > limits.requests || used.tokens + size > limits.tokens) {
        vendor.refusals++;
        const retry = { 'retry-after-ms': String(Math.ceil(untilFitsMs(size, nowMs))) };
        return { status: 429, headers: { ...headers(nowMs), ...retry } };
      }
      accepted.push({ atMs: nowMs, tokens: size });
      used.requests++;
      used.tokens += size;
      return { status: 200, headers: headers(nowMs) };
    },
    /** The part of the token limit that was used between two times. */
    partUsed(fromMs, toMs) {
      const within = accepted.filter(({ atMs }) => atMs >= fromMs && atMs < toMs);
      return within.reduce((sum, call) => sum + call.tokens, 0) / ((tokens * (toMs - fromMs)) / windowMs);
    },
  };
  return vendor;
}

/** The most tokens that these calls, in order of time, used in any span of this length. */
export function mostTokensIn(calls, spanMs) {
  let first = 0;
  let sum = 0;
  return calls.reduce((most, { atMs, tokens }) => {
    sum += tokens;
    while (atMs - calls[first].atMs >= spanMs) sum -= calls[first++].tokens;
    return Math.max(most, sum);
  }, 0);
}
