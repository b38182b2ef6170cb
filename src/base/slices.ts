import type { Clock } from './clock.js';

/** Long work, as a generator that yields wherever it may be interrupted. */
export type Work<Result = void> = Generator<void, Result, void>;

/** A call may wait behind a slice in each of its turns of the event loop, and on Redis it has three. */
const SLICE_MS = 0.5;

/** By clock: each job's next slice, which returns whether it was the last. They take turns. */
const backlogs = new WeakMap<Clock, (() => boolean)[]>();

function runNext(clock: Clock, backlog: (() => boolean)[]): void {
  const [slice] = backlog;
  const finished = slice?.();
  backlog.shift();
  if (slice && !finished) backlog.push(slice);
  if (backlog.length > 0) clock.after(0, () => runNext(clock, backlog));
}

/**
 * Does the work a slice at a time, with calls answered in between. The first slice runs at once; on a
 * virtual clock, where work takes no time, that is all of it.
 */
export function inSlices<Result>(clock: Clock, work: Work<Result>): Promise<Result> {
  return new Promise((resolve, reject) => {
    const slice = () => {
      try {
        const untilMs = clock.monotonicMs() + SLICE_MS;
        let step = work.next();
        while (!step.done && clock.monotonicMs() < untilMs) step = work.next();
        if (step.done) resolve(step.value);
        return step.done === true;
      } catch (error) {
        reject(error);
        return true;
      }
    };
    if (slice()) return;
    const backlog = backlogs.get(clock) ?? [];
    backlogs.set(clock, backlog);
    if (backlog.push(slice) === 1) clock.after(0, () => runNext(clock, backlog));
  });
}

/** For a thread that answers no calls. */
export function atOnce<Result>(work: Work<Result>): Result {
  for (;;) {
    const step = work.next();
    if (step.done) return step.value;
  }
}

/** What the engine's own sort does in a fraction of a slice. */
const SORTED_AT_ONCE = 256;

/** A stable merge sort. */
export function* sorted<Item>(items: readonly Item[], compare: (a: Item, b: Item) => number): Work<Item[]> {
  yield;
  if (items.length <= SORTED_AT_ONCE) return items.toSorted(compare);
  const left = yield* sorted(items.slice(0, items.length >> 1), compare);
  const right = yield* sorted(items.slice(items.length >> 1), compare);
  const merged: Item[] = [];
  let next = 0;
  for (const item of left) {
    for (; next < right.length && compare(right[next] as Item, item) < 0; next++)
      merged.push(right[next] as Item);
    if (merged.push(item) % SORTED_AT_ONCE === 0) yield;
  }
  return merged.concat(right.slice(next));
}
