// The run of examples/shared-limit.mjs, on the virtual clock.
import { expect, test } from 'vitest';
import { seededRandom } from '../../src/sim/arrivals.js';
import { bucketRule, createFleet, passes, times } from '../support/fleet.js';

const KEY = { k: 'a' };

test.each(['classic', 'adaptive'])(
  'two %s clients admit 190 to 225 of 240 against 20 a second, however their requests interleave',
  async (strategy) => {
    const totals = [];
    for (let seed = 1; seed <= 100; seed++) {
      const random = seededRandom(seed);
      const { limiter, clock, settle } = createFleet([bucketRule(20, 'second')], { roundTripMs: 2 });
      const clients = times(2, () => limiter({ strategy }));
      await settle(Promise.all(clients.map((client) => client.take(KEY, { cost: 0 }))));
      const decisions = [];
      for (const client of clients) {
        const startMs = random() * 80;
        times(120, (index) =>
          clock.after(startMs + (index * 10_000) / 120 + random() * 3, () =>
            decisions.push(client.check(KEY)),
          ),
        );
      }
      await clock.advance(10_100);
      totals.push(passes(decisions));
    }
    expect(totals.filter((total) => total < 190 || total > 225)).toEqual([]);
  },
);
