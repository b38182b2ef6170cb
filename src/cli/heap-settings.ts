import { setFlagsFromString } from 'node:v8';

/**
 * Node's HTTP/2 leaves every header value in the old generation, so full collections cannot be avoided,
 * and each outlasts Envoy's 20 ms. They are made rare, at the price of a heap up to four times its live
 * size. And no pause waits for a helper thread, which on a busy host may have no core to run on.
 *
 * V8 reads these at each collection, so they can be set after it has started. Most of its flags cannot.
 */
const FLAGS = [
  '--heap-growing-percent=300',
  '--no-parallel-scavenge',
  '--no-parallel-compaction',
  '--no-parallel-pointer-update',
];

const nameOf = (flag: string) => flag.replaceAll('_', '-').replace(/^--(no-?)?|=.*/g, '');

/** A flag that Node was started with, either way, is left as it is. */
export function heapFlags(nodeArguments: readonly string[]): string[] {
  const given = nodeArguments.map(nameOf);
  return FLAGS.filter((flag) => !given.includes(nameOf(flag)));
}

export function applyHeapSettings(): void {
  for (const flag of heapFlags(process.execArgv)) setFlagsFromString(flag);
}
