import fc from 'fast-check';
import { describe, expect, test, vi } from 'vitest';
import { TokenwellError } from '../../../src/base/errors.js';
import { SLOT_LIFE_MS } from '../../../src/model/slot.js';
import { bucketRule, busiest, createFleet, rulesOf, times, watch } from '../../support/fleet.js';

const KEY = { k: 'a' };
const slots = (max_concurrent, key = 'k') => ({ key, max_concurrent });

function fleetOn(rules, count) {
  const fleet = createFleet(rules);
  const gauge = { running: 0, most: 0, startsMs: [] };
  const run = (limiter, durationMs, { key = KEY, ...options } = {}) => {
    const work = async () => {
      gauge.startsMs.push(fleet.clock.monotonicMs());
      gauge.most = Math.max(gauge.most, ++gauge.running);
      await fleet.clock.sleep(durationMs);
      gauge.running--;
      return 'done';
    };
    return watch(fleet.clock, limiter.run(key, work, options));
  };
  return Object.assign(fleet, { limiters: times(count, () => fleet.limiter()), gauge, run });
}

const done = (outcomes) => outcomes.filter(({ value }) => value === 'done').length;

test('max_concurrent holds across the fleet, and is kept busy and shared', async () => {
  const { limiters, run, clock, gauge } = fleetOn([slots(3)], 4);
  const queues = limiters.map((limiter) => times(15, () => run(limiter, 200)));
  await clock.advance(2500);
  for (const outcomes of queues) expect(done(outcomes)).toBeGreaterThanOrEqual(6);
  await clock.advance(2500);
  expect([done(queues.flat()), gauge.most]).toEqual([60, 3]);
});

test('the rate applies as well, at the moment that a call starts', async () => {
  const { limiters, run, clock, gauge } = fleetOn([bucketRule(10, 'second', 1, { max_concurrent: 5 })], 2);
  const outcomes = times(30, (index) => run(limiters[index % 2], index % 7 === 0 ? 900 : 10));
  await clock.advance(6000);
  expect([done(outcomes), busiest(gauge.startsMs, 95)]).toEqual([30, 1]);
});

test('a rule without max_concurrent limits only the rate', async () => {
  const { limiters, run, clock, gauge } = fleetOn([bucketRule(1000, 'second')], 1);
  times(100, () => run(limiters[0], 500));
  await clock.advance(100);
  expect(gauge.running).toBe(100);
});

test('a function that throws frees its slot, and its error reaches the caller', async () => {
  const { limiters, run, clock } = fleetOn([slots(1)], 2);
  const failed = watch(
    clock,
    limiters[0].run(KEY, () => Promise.reject(new Error('vendor down'))),
  );
  const next = run(limiters[1], 1);
  await clock.advance(100);
  expect([failed.code, next.value]).toEqual(['vendor down', 'done']);
});

test('a slow holder keeps its slot, and a crashed one loses it within the slot life', async () => {
  const { limiters, run, clock } = fleetOn([slots(1)], 2);
  times(3, () => run(limiters[0], 3_600_000));
  await clock.advance(100);
  const waiting = run(limiters[1], 1);
  await clock.advance(60_000);
  expect(waiting.atMs).toBeUndefined();
  limiters[0].link.cut = true;
  await clock.advance(SLOT_LIFE_MS + 1100);
  expect(waiting.value).toBe('done');
});

test('a wait for a slot ends on abort, on maxWaitMs and on close, and leaves the line', async () => {
  const { limiters, run, clock, settle } = fleetOn([slots(1)], 3);
  run(limiters[0], 2000);
  await clock.advance(100);
  const controller = new AbortController();
  const outcomes = [{ signal: controller.signal }, { maxWaitMs: 300 }, {}].map((options) =>
    run(limiters[1], 1, options),
  );
  await clock.advance(100);
  const last = run(limiters[2], 1);
  controller.abort();
  await clock.advance(500);
  await settle(limiters[1].close());
  await clock.runTo(2100);
  expect([...outcomes.map(({ code }) => code), last.value]).toEqual([
    'ABORTED',
    'WAIT_TOO_LONG',
    'CLOSED',
    'done',
  ]);
});

test('calls that name two keys in opposite orders do not deadlock', async () => {
  const { limiters, run, clock, gauge } = fleetOn([slots(1), slots(1, 'j')], 2);
  const keys = [KEY, { j: 'b' }];
  const outcomes = times(10, (index) =>
    run(limiters[index % 2], 10, { key: index % 2 ? keys : keys.toReversed() }),
  );
  await clock.advance(2000);
  expect([done(outcomes), gauge.most]).toEqual([10, 1]);
});

test('in an outage a process keeps to the slots that it held', async () => {
  const fleet = fleetOn([slots(4)], 2);
  const outcomes = times(80, (index) => fleet.run(fleet.limiters[index % 2], 200));
  await fleet.clock.advance(1100);
  fleet.server = 'down';
  await fleet.clock.advance(2000);
  expect(done(outcomes)).toBeGreaterThan(40);
  fleet.server = 'up';
  await fleet.clock.advance(3000);
  expect([done(outcomes), fleet.gauge.most]).toEqual([80, 4]);
});

test('a wait that ended in an outage does not hold up the next call', async () => {
  const fleet = fleetOn([slots(1)], 2);
  const [holder, waiter] = fleet.limiters;
  fleet.run(holder, 1000);
  await fleet.clock.advance(100);
  const first = fleet.run(waiter, 1, { maxWaitMs: 500 });
  await fleet.clock.advance(100);
  fleet.server = 'down';
  await fleet.clock.advance(SLOT_LIFE_MS);
  fleet.server = 'up';
  // Keeps the stream of events open, because opening it wakes every wait.
  fleet.run(waiter, 1, { key: { other: 'x' } });
  await fleet.clock.advance(100);
  const second = fleet.run(waiter, 1);
  await fleet.clock.advance(100);
  expect([first.code, second.value]).toEqual(['WAIT_TOO_LONG', 'done']);
});

test('a function that outlasts close keeps its slot, and frees it when it ends', async () => {
  const { limiters, run, clock, settle, gauge } = fleetOn([slots(1)], 2);
  run(limiters[0], 8000);
  await clock.advance(100);
  await settle(limiters[0].close(), 100);
  const next = run(limiters[1], 1);
  await clock.runTo(8200);
  expect([next.value, gauge.most]).toEqual(['done', 1]);
});

describe('with several descriptors', () => {
  const shared = (value, max = 1) => ({ ...slots(max), value, share_threshold: true });
  const PAIR = [{ k: 'a1' }, { k: 'a2' }];

  test('two on one counter take one slot', async () => {
    const { limiters, run, clock, gauge } = fleetOn([shared('a*', 2)], 2);
    const outcomes = times(6, (index) => run(limiters[index % 2], 100, { key: PAIR }));
    await clock.advance(1000);
    expect([done(outcomes), gauge.most]).toEqual([6, 2]);
  });

  test('a call that begins in an outage does not wait for itself', async () => {
    const fleet = fleetOn([shared('a*')], 1);
    fleet.server = 'down';
    const outcome = fleet.run(fleet.limiters[0], 10, { key: PAIR });
    await fleet.clock.advance(100);
    fleet.server = 'up';
    await fleet.clock.advance(500);
    expect(outcome.value).toBe('done');
  });

  test('a reload that joins their counters, or parts them, is followed', async () => {
    const { limiters, run, clock, engine, gauge } = fleetOn([slots(1)], 2);
    const runPair = async (durationMs) => {
      const outcome = run(limiters[0], durationMs, { key: PAIR });
      await clock.advance(2000);
      return outcome;
    };
    await runPair(10);
    engine.setRules(rulesOf([shared('a*')]));
    expect((await runPair(10)).value).toBe('done');
    engine.setRules(rulesOf([slots(1)]));
    await runPair(10);
    await runPair(5000);
    run(limiters[1], 10, { key: PAIR[1] });
    await clock.advance(5000);
    expect([gauge.startsMs.length, gauge.most]).toEqual([5, 1]);
  });

  test.each([0, 60_000])('a reload that parts their counters holds, %i ms into a wait', async (waitedMs) => {
    const { limiters, run, clock, engine } = fleetOn([shared('a*')], 2);
    run(limiters[0], 10, { key: PAIR });
    await clock.advance(3000);
    run(limiters[1], waitedMs + 200, { key: PAIR[0] });
    await clock.advance(100);
    const pair = run(limiters[0], 10, { key: PAIR });
    if (waitedMs > 0) await clock.advance(waitedMs / 2);
    engine.setRules(rulesOf([shared('a*'), { ...slots(1), value: 'a2' }]));
    const holder = run(limiters[1], 100_000, { key: PAIR[1] });
    await clock.advance(101_000);
    expect(pair.atMs).toBeGreaterThan(holder.atMs);
  });

  test.each([[[KEY, { j: 'b' }]], [[{ j: 'b' }, KEY]]])('calls on %j go in arrival order', async (keys) => {
    const { limiters, clock } = fleetOn([slots(1), slots(1, 'j')], 1);
    const order = [];
    for (let index = 0; index < 12; index++) {
      void limiters[0].run(keys, () => order.push(index) && clock.sleep(200));
      if (index >= 4) await clock.advance(30);
    }
    await clock.advance(5000);
    expect(order).toEqual(times(12, (index) => index));
  });

  test('an abort and maxWaitMs are kept to while the server is silent', async () => {
    const fleet = fleetOn([slots(4)], 1);
    fleet.server = 'silent';
    const controller = new AbortController();
    const outcomes = [{ signal: controller.signal }, { maxWaitMs: 300 }].map((options) =>
      fleet.run(fleet.limiters[0], 10, { key: PAIR, ...options }),
    );
    fleet.clock.after(20, () => controller.abort());
    await fleet.clock.advance(2000);
    expect(outcomes).toMatchObject([
      { code: 'ABORTED', atMs: 20 },
      { code: 'WAIT_TOO_LONG', atMs: 300 },
    ]);
  });

  test('a refusal reaches the caller, and is not taken for an outage', async () => {
    const fleet = fleetOn([slots(1)], 0);
    vi.spyOn(fleet.engine, 'holdSlots').mockRejectedValue(new TokenwellError('UNAUTHENTICATED', 'no token'));
    const outcome = fleet.run(fleet.limiter({ onUnavailable: 'allow' }), 10, { key: PAIR });
    await fleet.clock.advance(100);
    expect([outcome.code, fleet.gauge.most]).toEqual(['UNAUTHENTICATED', 0]);
  });

  test('calls made together ask about slots together', async () => {
    const { limiters, run, clock, engine } = fleetOn([bucketRule(10_000, 'second')], 1);
    const asked = vi.spyOn(engine, 'holdSlots');
    const outcomes = times(200, () => run(limiters[0], 10, { key: PAIR }));
    await clock.advance(500);
    expect([done(outcomes), asked.mock.calls.length]).toEqual([200, 2]);
  });

  test('no mix of names, shared counters and an outage deadlocks or passes max_concurrent', async () => {
    const call = fc.record({
      process: fc.nat(2),
      atMs: fc.nat(300),
      values: fc.array(fc.constantFrom('ax', 'ay', 'bx', 'by', 'cx', 'a', 'b'), {
        minLength: 1,
        maxLength: 4,
      }),
    });
    const holds = async (calls, outageMs) => {
      const fleet = fleetOn([shared('*x'), shared('*y'), slots(1)], 3);
      const busy = new Set();
      const work = async (values) => {
        const counters = new Set(values.map((value) => value.at(-1)));
        expect([...counters].filter((counter) => busy.has(counter))).toEqual([]);
        for (const counter of counters) busy.add(counter);
        await fleet.clock.sleep(30);
        for (const counter of counters) busy.delete(counter);
        return 'done';
      };
      const outcomes = calls.map(({ process, atMs, values }) => {
        const descriptors = values.map((k) => ({ k }));
        const begin = () => fleet.limiters[process].run(descriptors, () => work(values));
        return watch(fleet.clock, fleet.clock.sleep(atMs).then(begin));
      });
      fleet.server = 'down';
      await fleet.clock.advance(outageMs);
      fleet.server = 'up';
      await fleet.clock.advance(20_000);
      expect(outcomes.map(({ value, code }) => value ?? code)).toEqual(calls.map(() => 'done'));
    };
    await fc.assert(
      fc.asyncProperty(fc.array(call, { minLength: 2, maxLength: 12 }), fc.constantFrom(0, 150), holds),
      {
        seed: 1,
        numRuns: 150,
      },
    );
  });
});
