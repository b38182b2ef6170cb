import fc from 'fast-check';
import { expect, test } from 'vitest';
import { createFleet, passes, rule, times } from '../../support/fleet.js';
import { callOf, descriptor } from '../../support/rls-client.js';

const daily = (key, requests, limit = {}, rest = {}) =>
  rule(requests, 'day', { charge_rejected: false, ...limit }, { key, ...rest });

const RULES = [
  daily('user', 6, { name: 'base' }),
  daily('plan', 15, { replaces: [{ name: 'base' }] }, { value: 'gold' }),
  { key: 'plan', value: 'staff', rate_limit: { unlimited: true, replaces: [{ name: 'base' }] } },
  daily('model', 4, {}, { value: 'small', quota_mode: true }),
  daily('model', 9, {}, { value: 'large', quota_mode: true }),
  daily('trial', 2, {}, { shadow_mode: true }),
  daily('path', 12, {}, { value: '/files/*', share_threshold: true }),
  daily('path', 3, {}, { value: '/files/own' }),
];
const DESCRIPTORS = [
  ...['ada', 'bo'].map((user) => ({ user })),
  ...['gold', 'staff', 'none'].map((plan) => ({ plan })),
  ...['small', 'large'].map((model) => ({ model })),
  ...['/files/a', '/files/b', '/files/own'].map((path) => ({ path })),
  { trial: 'x' },
];

test('take gives the verdicts of direct calls, whatever the mix of rules', async () => {
  const call = fc.record({
    fields: fc.shuffledSubarray(DESCRIPTORS, { minLength: 1, maxLength: 4 }),
    cost: fc.integer({ min: 1, max: 3 }),
  });
  const property = fc.asyncProperty(fc.array(call, { minLength: 20, maxLength: 40 }), async (calls) => {
    const [direct, fleet] = times(2, () => createFleet(RULES, { roundTripMs: 2 }));
    const limiter = fleet.limiter();
    for (const { fields, cost } of calls) {
      const { over } = await direct.engine.decide({
        ...callOf('test', ...fields.map((item) => descriptor(item))),
        cost,
      });
      expect((await fleet.settle(limiter.take(fields, { cost }))).allowed).toBe(!over);
    }
  });
  await fc.assert(property, { seed: 1, numRuns: 100 });
});

test.each([
  ['replaces', [{ user: 'ada' }, { plan: 'gold' }], 15],
  ['an unlimited rule that replaces', [{ user: 'ada' }, { plan: 'staff' }], 40],
  ['quota_mode', [{ model: 'small' }, { model: 'large' }], 9],
  ['a shadow rule', [{ trial: 'x' }], 40],
  ['the tighter of two', [{ user: 'ada' }, { path: '/files/a' }], 6],
])('check follows %s', async (_, descriptors, expected) => {
  const fleet = createFleet(RULES);
  const limiter = fleet.limiter();
  expect(passes(await fleet.drive(20, 2000, () => limiter.check(descriptors)))).toBe(expected);
});

test('values that share a counter share one pool and one credit, however many there are', async () => {
  const fleet = createFleet(RULES);
  const limiter = fleet.limiter();
  expect(passes(await fleet.drive(20, 5000, (index) => limiter.check({ path: `/files/${index}` })))).toBe(12);
});

test('a call that one descriptor refuses spends nothing of the others', async () => {
  const { limiter, settle, remaining } = createFleet([
    rule(10, 'day'),
    rule(0, 'day', {}, { key: 'closed' }),
  ]);
  const client = limiter();
  expect(passes(await settle(Promise.all(times(5, () => client.take([{ k: 'a' }, { closed: 'x' }])))))).toBe(
    0,
  );
  await settle(client.close());
  expect(await remaining({ k: 'a' })).toBe(10);
});

test.each(['fixed_window', 'sliding_window', 'token_bucket'])(
  'a flood of takes that their own limit refuses does not keep a shared %s from others',
  async (algorithm) => {
    const fleet = createFleet([rule(100, 'minute', { algorithm }), rule(1, 'day', {}, { key: 'user' })]);
    const [flooded, other] = [fleet.limiter(), fleet.limiter()];
    const decisions = [];
    for (let second = 0; second < 8; second++) {
      for (let call = 0; call < 100; call++) void flooded.take([{ user: 'x' }, { k: 'a' }]);
      await fleet.clock.advance(200);
      decisions.push(...(await fleet.drive(2.5, 800, () => other.take({ k: 'a' }))));
    }
    expect((await Promise.all(decisions)).filter(({ allowed }) => allowed)).toHaveLength(16);
  },
);
