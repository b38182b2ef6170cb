import { spawnSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { heapFlags } from '../../src/cli/heap-settings.js';

test('this Node knows every heap flag', () => {
  const { status, stderr } = spawnSync(process.execPath, [...heapFlags([]), '-e', '0'], { encoding: 'utf8' });
  expect([status, stderr]).toEqual([0, '']);
});

test("the operator's own flags win", () => {
  expect(heapFlags(['--heap_growing_percent=50', '--parallel-scavenge'])).toEqual([
    '--no-allocation-site-pretenuring',
    '--no-parallel-compaction',
    '--no-parallel-pointer-update',
  ]);
});
