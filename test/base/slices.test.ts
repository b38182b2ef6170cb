import fc from 'fast-check';
import { expect, test } from 'vitest';
import { jsonLines, parseJsonLines, toChunks } from '../../src/base/lines.js';
import { atOnce, inSlices, sorted } from '../../src/base/slices.js';

/** A clock that moves only as work is done, with one timer a turn. */
function steppedClock() {
  const clock = {
    nowMs: 0,
    due: [],
    monotonicMs: () => clock.nowMs,
    after: (_, callback) => clock.due.push(callback),
  };
  return clock;
}

test('jobs take turns, and no turn is longer than a slice however many there are', async () => {
  const clock = steppedClock();
  const finished = [];
  function* job(name, steps) {
    for (let step = 0; step < steps; step++) {
      clock.nowMs += 0.25;
      yield;
    }
    finished.push(name);
    if (name === 'failing') throw new Error('no');
    return name;
  }
  const results = Promise.allSettled(
    [job('long', 400), job('failing', 40), job('short', 10)].map((work) => inSlices(clock, work)),
  );
  while (clock.due.length > 0) {
    const startMs = clock.nowMs;
    for (const callback of clock.due.splice(0)) callback();
    expect(clock.nowMs - startMs).toBeLessThanOrEqual(0.5);
  }
  expect(finished).toEqual(['short', 'failing', 'long']);
  expect((await results).map(({ value, reason }) => value ?? reason.message)).toEqual([
    'long',
    'no',
    'short',
  ]);
});

test("the sort in slices is the engine's, ties included", () => {
  const byValue = (a, b) => a.value - b.value;
  fc.assert(
    fc.property(fc.array(fc.nat(50), { maxLength: 1500, size: 'max' }), (values) => {
      const items = values.map((value, place) => ({ value, place }));
      expect(atOnce(sorted(items, byValue))).toEqual(items.toSorted(byValue));
    }),
    { seed: 1, numRuns: 30 },
  );
});

test('items come back from their lines, whatever text they hold', () => {
  const items = Array.from({ length: 3000 }, (_, index) => [index, 'é\n\ud800'.repeat(index % 20)]);
  const chunks = atOnce(toChunks(jsonLines(items)));
  expect(chunks.length).toBeGreaterThan(2);
  expect([...parseJsonLines(structuredClone(chunks))]).toEqual(items);
});
