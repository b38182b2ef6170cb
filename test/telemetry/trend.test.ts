import fc from 'fast-check';
import { expect, it } from 'vitest';
import { Latency } from '../../src/telemetry/latency.js';
import { TREND_SLOTS, Trend } from '../../src/telemetry/trend.js';

it('a trend gives back the growth of each slot, whatever the gaps', () => {
  const steps = fc.array(fc.record({ gap: fc.oneof(fc.nat(3), fc.nat(400)), growth: fc.nat(9) }), {
    maxLength: 60,
  });
  fc.assert(
    fc.property(steps, fc.nat(200), (history, idle) => {
      const trend = new Trend();
      const bySlot = new Map();
      let slot = 1000;
      let total = 0;
      for (const { gap, growth } of history) {
        slot += gap;
        total += growth;
        trend.record(slot, total);
        bySlot.set(slot, (bySlot.get(slot) ?? 0) + growth);
      }
      const first = slot + idle - TREND_SLOTS + 1;
      const expected = Array.from({ length: TREND_SLOTS }, (_, index) => bySlot.get(first + index) ?? 0);
      expect(trend.read(slot + idle)).toEqual(expected.some(Boolean) ? expected : []);
    }),
    { seed: 1 },
  );
});

it('the timings kept for StatsD are few, evenly spread, and stand for every call', () => {
  const latency = new Latency();
  for (let call = 1; call <= 100_000; call++) latency.add(call);
  const { samplesMs, rate } = latency.takeSamples();
  expect(rate).toBe(1 / 512);
  expect(samplesMs).toEqual(Array.from({ length: 195 }, (_, index) => (index + 1) * 512));
  latency.add(7);
  expect(latency.takeSamples()).toEqual({ samplesMs: [7], rate: 1 });
});
