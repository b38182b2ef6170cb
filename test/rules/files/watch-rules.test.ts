import { appendFileSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { systemClock } from '../../../src/base/clock.js';
import { TokenwellError } from '../../../src/base/errors.js';
import { loadRules } from '../../../src/rules/files/load-rules.js';
import { watchRules } from '../../../src/rules/files/watch-rules.js';
import { limitFile, scratchFolder } from '../scratch-folder.js';

/** Watches on a clock that moves only in `look`, which returns once the watcher has set its next timer. */
async function watch(path, { load = () => loadRules(path), monotonicMs = systemClock.monotonicMs } = {}) {
  const events = [];
  let pending = null;
  let onTimerSet = () => {};
  const inBackground = (_delayMs, callback) => {
    pending = callback;
    onTimerSet();
    return { cancel: () => (pending = null) };
  };
  const { close } = await watchRules(path, {
    clock: { ...systemClock, inBackground, monotonicMs },
    load,
    onLoad: ({ ruleSet }) => events.push(ruleSet.rules.map((rule) => rule.limits[0].requests).join()),
    onError: (error) => events.push(error.code),
  });
  onTestFinished(close);
  expect(events.splice(0)).toHaveLength(1);
  const look = async (times) => {
    for (let i = 0; i < times; i++) {
      await new Promise((resolve) => {
        onTimerSet = resolve;
        pending();
      });
    }
    return events.splice(0);
  };
  return { look, close, hasTimer: () => pending !== null };
}

function swapLink(target, path) {
  symlinkSync(target, `${path}.tmp`);
  renameSync(`${path}.tmp`, path);
}

test('an edit, a rename over, a new file and a removal each reload once', async () => {
  const folder = scratchFolder({ 'a.yaml': limitFile('a', 1), '.next': limitFile('a', 3) });
  const { look } = await watch(folder);
  writeFileSync(join(folder, 'a.yaml'), limitFile('a', 2));
  expect(await look(2)).toEqual(['2']);
  renameSync(join(folder, '.next'), join(folder, 'a.yaml'));
  expect(await look(2)).toEqual(['3']);
  writeFileSync(join(folder, 'b.yaml'), limitFile('b', 4));
  expect(await look(2)).toEqual(['3,4']);
  rmSync(join(folder, 'a.yaml'));
  expect(await look(5)).toEqual(['4']);
});

test.each(['', 'a.yaml', '..data'])('a swap of ..data reloads when watching "%s"', async (watched) => {
  const folder = scratchFolder({ '..1/a.yaml': limitFile('a', 1), '..2/a.yaml': limitFile('a', 2) });
  symlinkSync('..1', join(folder, '..data'));
  symlinkSync('..data/a.yaml', join(folder, 'a.yaml'));
  const { look } = await watch(join(folder, watched));
  swapLink('..2', join(folder, '..data'));
  expect(await look(2)).toEqual(['2']);
});

test('a file that is still being written is not applied', async () => {
  const path = join(scratchFolder({ 'a.yaml': limitFile('a', 1) }), 'a.yaml');
  const { look } = await watch(path);
  writeFileSync(path, '');
  for (const line of limitFile('a', 2).split(/(?<=\n)/)) {
    expect(await look(1)).toEqual([]);
    appendFileSync(path, line);
  }
  expect(await look(2)).toEqual(['2']);
});

test('a bad state is reported once, and its repair is loaded', async () => {
  const path = join(scratchFolder({ 'a.yaml': limitFile('a', 1) }), 'a.yaml');
  const { look } = await watch(path);
  writeFileSync(path, 'domain: [');
  expect(await look(6)).toEqual(['INVALID_CONFIG']);
  rmSync(path);
  expect(await look(6)).toEqual(['INVALID_CONFIG']);
  writeFileSync(path, limitFile('a', 5));
  expect(await look(2)).toEqual(['5']);
});

test('a bad first load rejects', async () => {
  await expect(watch(scratchFolder())).rejects.toThrow('no limit files');
});

test('closing leaves no timer', async () => {
  const { close, hasTimer } = await watch(scratchFolder({ 'a.yaml': limitFile('a') }));
  expect(hasTimer()).toBe(true);
  close();
  expect(hasTimer()).toBe(false);
});

test('sound files whose check broke down are tried again', async () => {
  const folder = scratchFolder({ 'a.yaml': limitFile('a', 1) });
  let isBroken = false;
  let nowMs = 0;
  const load = () =>
    isBroken ? Promise.reject(new TokenwellError('UNAVAILABLE', 'killed')) : loadRules(folder);
  const { look } = await watch(folder, { load, monotonicMs: () => nowMs });
  isBroken = true;
  writeFileSync(join(folder, 'a.yaml'), limitFile('a', 22));
  expect(await look(4)).toEqual(['UNAVAILABLE']);
  isBroken = false;
  nowMs += 10_000;
  expect(await look(4)).toEqual(['22']);
});
