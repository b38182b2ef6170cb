import { getHeapSpaceStatistics, setFlagsFromString } from 'node:v8';

/** Both halves of V8's young generation. Left alone it takes 32 MiB or more, which is only 3% faster. */
const YOUNG_GENERATION_BYTES = 8 * 2 ** 20;
/** Under full load it doubles less often than this. */
const LOOK_INTERVAL_MS = 100;

/** Whether Node was started with a size for the young generation, which is then left as it is. */
export function isSizedByOperator(nodeArguments: readonly string[]): boolean {
  return nodeArguments.some((argument) => /semi[-_]space/.test(argument));
}

/** `--max-semi-space-size` cannot be set once Node runs, but V8 reads its growth factor at each collection. */
export function capYoungGeneration(): void {
  if (isSizedByOperator([...process.execArgv, process.env.NODE_OPTIONS ?? ''])) return;
  let factor = 2;
  setInterval(() => {
    const young = getHeapSpaceStatistics().find(({ space_name }) => space_name === 'new_space');
    const wanted = (young?.space_size ?? 0) > YOUNG_GENERATION_BYTES / 2 ? 1 : 2;
    if (wanted !== factor) setFlagsFromString(`--semi-space-growth-factor=${wanted}`);
    factor = wanted;
  }, LOOK_INTERVAL_MS).unref();
}
