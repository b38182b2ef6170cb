import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { run } from '../support/processes.mjs';
import { ROOT } from '../support/tools.mjs';

/** Keeps making objects that outlive a collection, a little in each turn, and prints the young generation's MiB. */
const CHURN = `
  import { getHeapSpaceStatistics } from 'node:v8';
  import { setTimeout as sleep } from 'node:timers/promises';
  import { capYoungGeneration } from '${pathToFileURL(join(ROOT, 'dist/server/heap-settings.js'))}';
  capYoungGeneration('memory');
  const kept = [];
  for (let turn = 0; turn < 400; turn++, await sleep(5))
    for (let count = 0; count < 20_000; count++) kept[count % 10 ? 0 : (turn % 50) * 20_000 / 10 + count / 10] = { turn, count, a: 1, b: 2 };
  console.log(getHeapSpaceStatistics().find((space) => space.space_name === 'new_space').space_size / 2 ** 20);`;

test("the young generation stays small, unless the operator's own flag sizes it", async () => {
  const [capped, free] = await Promise.all(
    [[], ['--max-semi-space-size=16']].map((flags) =>
      run(process.execPath, [...flags, '--input-type=module', '-e', CHURN]),
    ),
  );
  expect([capped.stderr, Number(capped.stdout) < 17, Number(free.stdout) > 17]).toEqual(['', true, true]);
});
