import { spawnSync } from 'node:child_process';
import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { CallerTally } from '../../src/sim/caller-tally.js';
import { Progress } from '../../src/sim/progress.js';
import { VirtualClock } from '../../src/sim/virtual-clock.js';
import { tempFile } from '../support/processes.mjs';
import { CLI, tokenwell } from '../support/tokenwell.mjs';

const burst = (key, count, fromMs) =>
  Array.from({ length: count }, (_, index) => `${fromMs + 20 * index},${key},1`);
const TRACE = [
  'time_ms,key,cost',
  ...burst('mild', 12, 0),
  'oops',
  ...burst('\x1bloud', 30, 1000),
  ...burst('quiet', 3, 1001),
].join('\n');

describe('simulate --trace', () => {
  test('prints the measures, the callers refused most and the first bad line', async () => {
    const { code, stdout } = await tokenwell('simulate', '--trace', tempFile('a.csv', TRACE), '--rate', '10');
    expect(code).toBe(0);
    expect(stdout).toContain('45 requests from 3 callers');
    expect(stdout).toContain('fixed_window of 10 per second, for each caller');
    expect(stdout).toMatch(
      /admitted +23 +\d+\nrefused +22 .*of exact.*wrongly refused.*worst key +10 .*calls per/s,
    );
    expect(stdout).toMatch(
      /refuses 2 of 3 callers.*\n\\u\{1b\}loud +30 +20 +\d+ +30\nmild +12 +2 +\d+ +12\n/s,
    );
    expect(stdout).toMatch(/1 line could not be read. The first is line 14: .*\n {2}oops/);
  });

  test('reads standard input, follows its flags and answers in JSON', () => {
    const flags =
      '--rate 40 --window-s 60 --shared --method take --processes 1 --latency-ms 4 --seed 7 --top 1 --json';
    const { stdout } = spawnSync(process.execPath, [CLI, 'simulate', '--trace', '-', ...flags.split(' ')], {
      input: gzipSync(TRACE),
      encoding: 'utf8',
    });
    expect(JSON.parse(stdout)).toMatchObject({
      trace: { name: 'standard input', unreadableLines: 1 },
      settings: { shared: true, method: 'take', processes: 1, roundTripMs: 4, seed: 7 },
      exact: { requests: 40 },
      exactWorstKey: 40,
      callers: { count: 3, mostRefused: [{ key: '\x1bloud', refused: 5 }] },
    });
  });

  test.each([
    ['--trace a.csv', 'give the limit'],
    ['tiny --trace a.csv --rate 1', 'not both'],
    ['tiny --processes 3', '--processes is for --trace only'],
    ['--trace a.csv --rate 1 --poisson', 'cannot be used with'],
  ])('refuses %s', async (flags, message) => {
    expect(await tokenwell('simulate', ...flags.split(' '))).toMatchObject({
      code: 1,
      stderr: expect.stringContaining(message),
    });
  });
});

test('among too many callers, the refused are kept and the rest are counted', () => {
  const tally = new CallerTally(1000, 10);
  for (let timeMs = 0; timeMs < 100; timeMs++) {
    const refused = timeMs % 25 === 0;
    tally.record({
      timeMs,
      key: refused ? 'loud' : `once ${timeMs}`,
      cost: 2,
      exact: !refused,
      admitted: true,
    });
  }
  expect(tally.summary(5)).toEqual({
    count: 10,
    refused: 1,
    forgotten: 90,
    mostRefused: [{ key: 'loud', requests: 4, refused: 4, refusedByFleet: 0, peak: 8 }],
  });
});

test.each([
  [true, ['\r\x1b[KReplayed 2 requests (50%)', '\r\x1b[KReplayed 3 requests (75%)', '\r\x1b[K']],
  [false, ['Replayed 3 requests (75%)\n']],
])('progress is redrawn on a terminal, and rare in a log (terminal: %s)', (isTTY, expected) => {
  const clock = new VirtualClock();
  const written = [];
  const progress = new Progress({ isTTY, write: (text) => written.push(text) }, clock);
  for (const atMs of [10, 300, 6000, 6010]) {
    clock.skipTo(atMs);
    progress.step(4);
  }
  progress.end();
  expect(written).toEqual(expected);
});
