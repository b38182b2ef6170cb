/** One request. */
export interface Arrival {
  readonly atMs: number;
  readonly client: number;
  readonly user: string;
}

export type Random = () => number;

/** SplitMix32: small, and the same on every machine. Gives numbers in [0, 1). */
export function seededRandom(seed: number): Random {
  let state = seed | 0;
  return () => {
    state = (state + 0x9e3779b9) | 0;
    let mixed = Math.imul(state ^ (state >>> 16), 0x21f0aaad);
    mixed = Math.imul(mixed ^ (mixed >>> 15), 0x735a2d97);
    return ((mixed ^ (mixed >>> 15)) >>> 0) / 2 ** 32;
  };
}

export interface Flow {
  readonly client: number;
  readonly perSecond: number;
  readonly fromMs?: number;
  readonly toMs: number;
}

const SHARED_USER = 'everyone';

export function poisson({ client, perSecond, fromMs = 0, toMs }: Flow, random: Random): Arrival[] {
  const arrivals: Arrival[] = [];
  const gapMs = () => (-Math.log(1 - random()) * 1000) / perSecond;
  for (let atMs = fromMs + gapMs(); atMs < toMs; atMs += gapMs())
    arrivals.push({ atMs, client, user: SHARED_USER });
  return arrivals;
}

/** Evenly spaced, from a random start within the first gap. */
export function evenly({ client, perSecond, fromMs = 0, toMs }: Flow, random: Random): Arrival[] {
  const phase = random();
  const length = Math.round((perSecond * (toMs - fromMs)) / 1000);
  return Array.from({ length }, (_, index) => ({
    atMs: fromMs + ((index + phase) * 1000) / perSecond,
    client,
    user: SHARED_USER,
  }));
}

/** So many requests within a millisecond. */
export function burst(
  count: number,
  { atMs, client, user = SHARED_USER }: { atMs: number; client: number; user?: string },
): Arrival[] {
  return Array.from({ length: count }, (_, index) => ({ atMs: atMs + index / count, client, user }));
}
