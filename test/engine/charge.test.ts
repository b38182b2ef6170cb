import { describe, expect, test } from 'vitest';
import { descriptorId } from '../../src/engine/counter-id.js';
import { bucketRule, createFleet, rule, rulesOf } from '../support/fleet.js';
import { callOf, descriptor } from '../support/rls-client.js';

function engineWith(rules) {
  const { engine, clock, remaining } = createFleet(rules);
  const decide = (...descriptors) => engine.decide(callOf('test', ...descriptors));
  /** "OK 4" or "OVER 0" for each descriptor, after the overall code. */
  const say = async (...descriptors) => {
    const { over, statuses } = await decide(...descriptors);
    return [
      over ? 'OVER' : 'OK',
      ...statuses.map((status) => `${status.over ? 'OVER' : 'OK'} ${status.remaining}`),
    ].join(', ');
  };
  return { engine, clock, remaining, decide, say };
}

const k = (value = 'a', extra = {}) => descriptor({ k: value }, extra);

describe('costs', () => {
  test("a descriptor's cost beats the request's, and a request's zero means one", async () => {
    const { engine } = engineWith([rule(20, 'hour')]);
    const call = callOf('test', k('a'), k('b', { cost: 2 }), k('c', { cost: 0 }));
    const left = async (cost) =>
      (await engine.decide({ ...call, cost })).statuses.map(({ remaining }) => remaining);
    expect(await left(0)).toEqual([19, 18, 20]);
    expect(await left(5)).toEqual([14, 16, 20]);
  });

  test('a look passes at exactly the limit, and fails past it', async () => {
    const { say } = engineWith([rule(10, 'hour')]);
    await say(k('a', { cost: 10 }));
    expect(await say(k('a', { cost: 0 }))).toBe('OK, OK 0');
    await say(k('a', { cost: Number.MAX_SAFE_INTEGER }));
    expect(await say(k('a', { cost: 0 }))).toBe('OVER, OVER 0');
  });

  test('a refund always passes, and stops at no usage', async () => {
    const { say } = engineWith([rule(10, 'hour')]);
    await say(k('a', { cost: 14 }));
    expect(await say(k('a', { cost: 1, refund: true }))).toBe('OK, OK 0');
    expect(await say(k('a', { cost: 99, refund: true }))).toBe('OK, OK 10');
    expect(await say(k())).toBe('OK, OK 9');
  });

  test('a descriptor sent twice is charged twice', async () => {
    expect(await engineWith([rule(1, 'hour')]).say(k(), k())).toBe('OVER, OK 0, OVER 0');
  });

  test('a rejected call costs only the rules that charge rejections', async () => {
    const { say } = engineWith([
      rule(5, 'hour'),
      bucketRule(5, 'hour', 5, { key: 'b' }),
      rule(0, 'hour', {}, { key: 'z' }),
    ]);
    expect(await say(k(), descriptor({ b: '1' }), descriptor({ z: '1' }))).toBe('OVER, OK 4, OK 5, OVER 0');
  });
});

describe('statuses', () => {
  test('each descriptor gets one, in order, whether or not a limit applies', async () => {
    const { decide } = engineWith([
      rule(3, 'day', { name: 'daily' }),
      { key: 'free', rate_limit: { unlimited: true } },
    ]);
    const { statuses } = await decide(
      descriptor({}),
      descriptor({ free: '1' }),
      k(),
      descriptor({ k: 'a', deeper: 'b' }),
    );
    expect(statuses).toMatchObject([
      { limit: undefined, remaining: 0 },
      { limit: undefined, remaining: 2 ** 32 - 1 },
      { limit: { requests: 3, name: 'daily' }, remaining: 2, resetMs: 86_400_000 },
      { limit: undefined, remaining: 0 },
    ]);
  });

  test('a list reports the limit with least left, or the one that takes longest to clear', async () => {
    const rate_limit = [
      { unit: 'second', requests_per_unit: 2 },
      { unit: 'hour', requests_per_unit: 3 },
    ];
    const { decide, clock } = engineWith([{ key: 'k', rate_limit }]);
    expect((await decide(k())).statuses[0]).toMatchObject({ limit: { requests: 2 }, remaining: 1 });
    await clock.advance(1000);
    expect((await decide(k('a', { cost: 3 }))).statuses[0]).toMatchObject({
      over: true,
      limit: { requests: 3 },
      resetMs: 3_599_000,
    });
  });

  test.each([
    ['domain', callOf('', k())],
    ['descriptors', callOf('test')],
  ])('an empty %s is an invalid argument', async (name, call) => {
    await expect(engineWith([]).engine.decide(call)).rejects.toMatchObject({
      code: 'INVALID_ARGUMENT',
      message: expect.stringContaining(name),
    });
  });
});

describe('rules that depend on the call', () => {
  test('a shadow rule counts but never rejects', async () => {
    const { say } = engineWith([rule(1, 'hour', {}, { shadow_mode: true })]);
    expect([await say(k()), await say(k())]).toEqual(['OK, OK 0', 'OK, OK 0']);
  });

  test('a replaced rule is neither applied nor charged', async () => {
    const { say } = engineWith([
      rule(1, 'hour', { name: 'base' }),
      rule(9, 'hour', { replaces: [{ name: 'base' }] }, { key: 'vip' }),
    ]);
    expect(await say(k(), descriptor({ vip: '1' }))).toBe('OK, OK 0, OK 8');
    expect([await say(k()), await say(k())]).toEqual(['OK, OK 0', 'OVER, OVER 0']);
  });

  test('quotas reject only when all of them are over', async () => {
    const { say } = engineWith(
      [1, 2].map((limit) => rule(limit, 'hour', {}, { value: `q${limit}`, quota_mode: true })),
    );
    const both = () => say(k('q1'), k('q2'));
    expect([await both(), await both(), await both()]).toEqual([
      'OK, OK 0, OK 1',
      'OK, OVER 0, OK 0',
      'OVER, OVER 0, OVER 0',
    ]);
  });
});

describe('overrides', () => {
  const override = (requests, unit) => k('a', { override: { requests, unit } });

  test("one keeps the usage so far, and lifts the rule's shadow mode", async () => {
    const { say } = engineWith([rule(100, 'hour', {}, { shadow_mode: true })]);
    await say(k('a', { cost: 4 }));
    expect([await say(override(5, 'hour')), await say(override(5, 'hour'))]).toEqual([
      'OK, OK 0',
      'OVER, OVER 0',
    ]);
    expect(await say(override(5, 'minute'))).toBe('OK, OK 4');
  });

  test('one takes the algorithm of the rule that would have matched', async () => {
    const { say, clock } = engineWith([bucketRule(1, 'minute')]);
    for (let count = 0; count < 6; count++) await say(override(6, 'minute'));
    await clock.advance(10_000);
    expect([await say(override(6, 'minute')), await say(override(6, 'minute'))]).toEqual([
      'OK, OK 0',
      'OVER, OVER 0',
    ]);
  });

  test('one with no usable unit is ignored, and one needs a known domain but no rule', async () => {
    const { say, engine } = engineWith([rule(7, 'hour')]);
    expect(await say(override(1, undefined))).toBe('OK, OK 6');
    expect(await say(descriptor({ other: 'x' }, { override: { requests: 3, unit: 'day' } }))).toBe(
      'OK, OK 2',
    );
    expect((await engine.decide(callOf('nowhere', override(0, 'day')))).over).toBe(false);
  });
});

describe('counters', () => {
  test('usage survives a change of limit', async () => {
    const { say, engine } = engineWith([bucketRule(10, 'hour')]);
    await say(k('a', { cost: 8 }));
    engine.setRules(rulesOf([bucketRule(20, 'hour')]));
    expect(await say(k())).toBe('OK, OK 11');
  });

  test('share_threshold joins the values that match, and nothing else', async () => {
    const { say } = engineWith([
      rule(5, 'hour', {}, { value: 'x*', share_threshold: true }),
      rule(5, 'hour', {}, { value: 'y*' }),
    ]);
    expect(await say(k('x1'), k('x2'), k('y1'), k('y2'))).toBe('OK, OK 4, OK 3, OK 4, OK 4');
  });

  test('no choice of separators, escapes or length makes two descriptors meet', () => {
    const long = 'v'.repeat(60_000);
    const digestOfLong = descriptorId('', [{ key: '', value: long }]).slice(2);
    const values = [
      '',
      'a',
      '|',
      '=',
      '~',
      '%',
      '%7c',
      '#',
      '^',
      '{}',
      '\xff',
      '\xfe',
      'a|a=a',
      long,
      `${long}w`,
      digestOfLong,
    ];
    const lists = values.flatMap((key) =>
      values.flatMap((value) => [
        [{ key, value }],
        [
          { key, value },
          { key: 'a', value: 'a' },
        ],
      ]),
    );
    const ids = lists.map((entries) => descriptorId('d', entries));
    expect(new Set(ids).size).toBe(lists.length);
    for (const id of ids) expect(id).toMatch(/^[!-z|~]{1,64}$/);
  });
});
