import { expect, test } from 'vitest';
import { overNetwork } from '../../src/sim/network.js';
import { SimulatedServer } from '../../src/sim/simulated-server.js';
import { VirtualClock } from '../../src/sim/virtual-clock.js';

test('news reaches each process after the delay of the link, unless it stopped watching', async () => {
  const clock = new VirtualClock();
  const { engine } = new SimulatedServer({ requests: 1, windowMs: 1000, algorithm: 'fixed_window' }, clock);
  const service = overNetwork(engine, { clock, delayMs: () => 10 });
  const heard = [];
  const stops = [0, 1, 2].map((index) => service.watch(() => heard.push([index, clock.monotonicMs()])));
  engine.setRules(engine.context.rules);
  stops[1]();
  await clock.rushTo(100);
  expect(heard).toEqual([
    [0, 10],
    [2, 10],
  ]);
});
