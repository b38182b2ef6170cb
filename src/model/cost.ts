/** Tokens for a call's descriptors: one number for all of them, or a list with one for each. */
export type Cost = number | readonly number[];

export function partOf(cost: Cost, descriptor: number): number {
  return typeof cost === 'number' ? cost : (cost[descriptor] ?? 0);
}

/** What a cost takes from the counter that these descriptors share. */
export function tokensOn(cost: Cost, descriptors: readonly number[]): number {
  return descriptors.reduce((sum, descriptor) => sum + partOf(cost, descriptor), 0);
}

export function isList(cost: Cost): cost is readonly number[] {
  return typeof cost !== 'number';
}

/** A list of equal parts becomes one number, which every server understands. So zero is always `0`. */
export function simplest(parts: readonly number[]): Cost {
  const [first = 0] = parts;
  return parts.every((part) => part === first) ? first : parts;
}

function combine(a: Cost, b: Cost, step: (a: number, b: number) => number): Cost {
  if (isList(a)) return simplest(a.map((part, index) => step(part, partOf(b, index))));
  return isList(b) ? simplest(b.map((part) => step(a, part))) : step(a, b);
}

const sum = (a: number, b: number) => a + b;
const excess = (a: number, b: number) => Math.max(0, a - b);

export function plus(a: Cost, b: Cost): Cost {
  return combine(a, b, sum);
}

/** What `a` has beyond `b`, for each descriptor. No part is negative. */
export function beyond(a: Cost, b: Cost): Cost {
  return combine(a, b, excess);
}

export function listOf(cost: Cost, descriptors: number): number[] {
  return Array.from({ length: descriptors }, (_, index) => partOf(cost, index));
}
