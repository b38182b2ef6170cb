import { expect, test } from 'vitest';
import { bucketRule, createFleet, rulesOf, times, watch } from '../../support/fleet.js';

const KEY = { k: 'a' };
const ONE_SLOT = [{ key: 'k', max_concurrent: 1 }];

function gauged(clock) {
  const gauge = { running: 0, most: 0, done: 0 };
  const work = (durationMs) => async () => {
    gauge.most = Math.max(gauge.most, ++gauge.running);
    await clock.sleep(durationMs);
    gauge.running--;
    gauge.done++;
  };
  return { gauge, work };
}

test.each([
  ['resolves', () => 'done'],
  ['rejects', () => Promise.reject(new Error('failed'))],
])('a process that vanishes as soon as run %s blocks nobody', async (_, job) => {
  const { limiter, clock } = createFleet(ONE_SLOT);
  const [leaving, next] = [limiter(), limiter()];
  const vanish = () => Object.assign(leaving.link, { cut: true });
  const left = watch(clock, leaving.run(KEY, job).then(vanish, vanish));
  await clock.advance(100);
  const outcome = watch(
    clock,
    next.run(KEY, () => 'ran'),
  );
  await clock.advance(100);
  expect([left.value.cut, outcome.value]).toEqual([true, 'ran']);
});

test('a bucket in code keeps to its maxConcurrent across the fleet', async () => {
  const { limiter, clock } = createFleet([]);
  const { gauge, work } = gauged(clock);
  const buckets = times(3, () =>
    limiter().bucket('b', { maxTokens: 100, refillPeriodMs: 1, maxConcurrent: 2 }),
  );
  times(12, (index) => buckets[index % 3].run(work(100)));
  await clock.advance(1500);
  expect(gauge).toEqual({ running: 0, most: 2, done: 12 });
  expect(() => limiter().bucket('b', { maxTokens: 1, refillPeriodMs: 1, maxConcurrent: 0 })).toThrow(
    'maxConcurrent',
  );
});

test("a server in shadow mode lifts a bucket's maxConcurrent", async () => {
  const { limiter, clock } = createFleet([], { options: { shadowMode: true } });
  const { gauge, work } = gauged(clock);
  const bucket = limiter().bucket('b', { maxTokens: 1, refillPeriodMs: 1000, maxConcurrent: 1 });
  times(3, () => bucket.run(work(100)));
  await clock.advance(200);
  expect(gauge.most).toBe(3);
});

test("timeoutMs counts from a job's start, frees its slot and rejects", async () => {
  const { limiter, clock } = createFleet(ONE_SLOT);
  const stuck = watch(
    clock,
    limiter().run(KEY, () => new Promise(() => {}), { timeoutMs: 1000 }),
  );
  await clock.advance(100);
  const next = watch(
    clock,
    limiter().run(KEY, () => clock.sleep(50).then(() => 'ran'), { timeoutMs: 100 }),
  );
  await clock.advance(1100);
  expect([stuck.code, next.value]).toEqual(['TIMED_OUT', 'ran']);
});

test('drain waits for what is queued or running, and for what that goes on to queue', async () => {
  const { limiter, clock, settle } = createFleet([bucketRule(5, 'second', 1, { max_concurrent: 1 })]);
  const { gauge, work } = gauged(clock);
  const one = limiter();
  await settle(one.drain(), 0);
  void one
    .run(KEY, work(300))
    .then(() => one.bucket('b', { maxTokens: 1, refillPeriodMs: 1 }).run(work(2000)));
  const failed = watch(
    clock,
    one.run(KEY, () => Promise.reject(new Error('failed'))),
  );
  const acquired = watch(clock, one.acquire(KEY));
  await settle(one.drain());
  expect([gauge.done, failed.code, acquired.value.allowed]).toEqual([2, 'failed', true]);
});

test.each([
  ['an idle process', 0],
  ['calls that wait for their turns', 10],
])("a reload's first max_concurrent holds for %s", async (_, queued) => {
  const { limiter, clock, engine, settle } = createFleet([bucketRule(2, 'second', 1)]);
  const one = limiter();
  await settle(one.run(KEY, () => {}));
  await clock.advance(queued > 0 ? 0 : 5000);
  const { gauge, work } = gauged(clock);
  times(queued, () => one.run(KEY, work(1000)));
  await clock.advance(100);
  engine.setRules(rulesOf([bucketRule(100, 'second', 100, { max_concurrent: 2 })]));
  times(10, () => one.run(KEY, work(1000)));
  await clock.advance(12_000);
  expect(gauge).toEqual({ running: 0, most: 2, done: 10 + queued });
});

test.each([[KEY], [[KEY, { j: 'b' }]]])('run and acquire on %j go in one arrival order', async (keys) => {
  const { limiter, clock } = createFleet([bucketRule(10, 'second', 1)]);
  const one = limiter();
  const order = [];
  for (let index = 0; index < 12; index++) {
    const note = () => order.push(index);
    void (index % 3 === 0 ? one.run(keys, note) : one.acquire(keys).then(note));
    if (index === 5) await clock.advance(3000);
  }
  await clock.advance(3000);
  expect(order).toEqual(times(12, (index) => index));
});
