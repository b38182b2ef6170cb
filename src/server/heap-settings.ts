import { getHeapSpaceStatistics, setFlagsFromString } from 'node:v8';

/**
 * Both halves of V8's young generation, by store. Left alone it takes 32 MiB or more, which on memory is only
 * 3% faster. Each collection copies the calls that wait for Redis, so there it is worth having half as many.
 */
const YOUNG_GENERATION_BYTES = { memory: 8 * 2 ** 20, redis: 16 * 2 ** 20 };
const OLD_GROWTH_PERCENT = 60;
/** Under full load it doubles less often than this. */
const LOOK_INTERVAL_MS = 100;

/** Whether Node was started with a size for the young generation, which is then left as it is. */
export function isSizedByOperator(nodeArguments: readonly string[]): boolean {
  return nodeArguments.some((argument) => /semi[-_]space/.test(argument));
}

/** `--max-semi-space-size` cannot be set once Node runs, but V8 reads its growth factor at each collection. */
export function capYoungGeneration(store: keyof typeof YOUNG_GENERATION_BYTES): void {
  if (isSizedByOperator([...process.execArgv, process.env.NODE_OPTIONS ?? ''])) return;
  let factor = 2;
  setInterval(() => {
    const young = getHeapSpaceStatistics().find(({ space_name }) => space_name === 'new_space');
    const wanted = (young?.space_size ?? 0) > YOUNG_GENERATION_BYTES[store] / 2 ? 1 : 2;
    if (wanted !== factor) setFlagsFromString(`--semi-space-growth-factor=${wanted}`);
    factor = wanted;
  }, LOOK_INTERVAL_MS).unref();
}

/**
 * Calls that wait for Redis outlive young collections. Left alone, V8 lets the old generation grow to four
 * times what is live before it clears them away, which is 50 MiB more at the peak.
 */
export function capOldGeneration(): void {
  const nodeArguments = process.execArgv.join(' ');
  if (!/heap[-_]growing/.test(nodeArguments))
    setFlagsFromString(`--heap-growing-percent=${OLD_GROWTH_PERCENT}`);
}
