export interface Demand {
  /** What this party has had already, which counts against it. */
  readonly had: number;
  /** How much more it wants; may be infinite. */
  readonly wants: number;
}

/**
 * Max-min fairness, as water poured over uneven ground: the level at which the supply runs out when
 * each party is filled from `had` up to at most `had + wants`. Infinite when all can be satisfied.
 */
export function waterLevel(demands: readonly Demand[], supply: number): number {
  const starts = new Float64Array(demands.map(({ had }) => had)).sort();
  const ends = new Float64Array(demands.map(({ had, wants }) => had + wants)).sort();
  let level = 0;
  let left = Math.max(0, supply);
  let started = 0;
  let ended = 0;
  while (ended < ends.length) {
    const start = starts[started] ?? Number.POSITIVE_INFINITY;
    const next = Math.min(start, ends[ended] ?? 0);
    const filling = started - ended;
    if (filling > 0) {
      if ((next - level) * filling >= left) return level + left / filling;
      left -= (next - level) * filling;
    }
    level = next;
    if (start === next) started++;
    else ended++;
  }
  return Number.POSITIVE_INFINITY;
}

/** Splits a rate among those who want it. What nobody wants is split evenly, so the parts add up. */
export function fairRates(demands: readonly number[], rate: number): number[] {
  const level = waterLevel(
    demands.map((wants) => ({ had: 0, wants })),
    rate,
  );
  if (level !== Number.POSITIVE_INFINITY) return demands.map((demand) => Math.min(demand, level));
  const slack = (rate - demands.reduce((sum, demand) => sum + demand, 0)) / demands.length;
  return demands.map((demand) => demand + slack);
}
