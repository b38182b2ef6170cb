import { setFlagsFromString } from 'node:v8';

/** V8 reads these at each collection, so they can be set after it has started. Most of its flags cannot. */
const FLAGS = [
  // Node's HTTP/2 leaves every header value in the old generation, and a full collection takes longer the
  // more there are. Frequent ones stay near Envoy's 20 ms; rare ones pause for over 100.
  '--heap-growing-percent=30',
  // After one backlog V8 would take calls for long-lived, and put all later ones in the old generation.
  '--no-allocation-site-pretenuring',
  // On a busy host, a pause would wait for helper threads that have no core to run on.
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
