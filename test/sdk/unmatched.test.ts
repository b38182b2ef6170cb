import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import { createLimiter } from '../../src/sdk/index.js';
import { rateLimit } from '../../src/sdk/middleware/http.js';
import { MAX_WARNINGS } from '../../src/sdk/warnings.js';
import { createFleet, rule, times } from '../support/fleet.js';

const RULES = [
  { key: 'plan', descriptors: [rule(5, 'day')] },
  { key: 'free', rate_limit: { unlimited: true } },
];

let warnings;
beforeEach(() => {
  warnings = [];
  vi.spyOn(process, 'emitWarning').mockImplementation((message) => void warnings.push(message));
});
afterEach(() => vi.restoreAllMocks());

function start({ plain = false, rules = RULES, ...settings } = {}) {
  const { limiter, settle, clock } = createFleet(rules, { plain });
  const events = [];
  const client = limiter(settings).on('unmatched', (shape) => events.push(shape));
  const use = async (method, descriptors, options) => {
    const args = method === 'run' ? [() => {}, options] : [options];
    const result = await settle(Promise.resolve(client[method](descriptors, ...args)));
    await clock.advance(100);
    return result;
  };
  return { client, events, use };
}

const EVERYWHERE = ['check', 'take', 'acquire', 'run', 'peek', 'charge'];

describe.each([
  ...[...EVERYWHERE, 'refund', 'reset'].map((method) => [method, false]),
  ...EVERYWHERE.map((method) => [method, true]),
])('%s (plain server: %s)', (method, plain) => {
  test('passes what matches no rule, and tells of each shape once, without values', async () => {
    const { events, use } = start({ plain });
    await use(method, [{ plan: 'secret', k: 'secret' }, { free: 'secret' }]);
    expect(events).toEqual([]);
    for (const k of ['secret1', 'secret2']) {
      expect((await use(method, { k, plan: 'secret' }))?.allowed).not.toBe(false);
      await use(method, [{ plan: 'secret', k }, { plna: k }]);
    }
    expect(events).toEqual([
      { domain: 'test', keys: ['k', 'plan'] },
      { domain: 'test', keys: ['plna'] },
    ]);
    expect(warnings).toEqual([expect.stringContaining('["k", "plan"]'), expect.stringContaining('"plna"')]);
    expect(warnings.join()).not.toContain('secret');
  });

  test('says that a limit is ignored in a domain with no limit file', async () => {
    const { events, use } = start({ plain, domain: 'tset' });
    await use(method, { k: 'a' }, { limit: { requests: 1, unit: 'day' } });
    expect(events).toEqual([{ domain: 'tset', keys: ['k'] }]);
    expect(warnings).toEqual([expect.stringContaining('"tset" has no limit file')]);
  });
});

test('a rule that sets no rate is no mistake', async () => {
  const { events, use } = start({ rules: [{ key: 'pool', max_concurrent: 1 }] });
  for (const method of EVERYWHERE) await use(method, { pool: 'a' });
  expect(events).toEqual([]);
});

test('keys that come from users give a bounded number of short warnings, and all are counted', async () => {
  const { client, use } = start();
  times(500, (index) => client.check({ [`${index}\n${'x'.repeat(5000)}`]: 'a' }));
  await use('take', { free: 'a' });
  expect([warnings.length, client.stats().unmatched]).toEqual([MAX_WARNINGS, 500]);
  expect(warnings.filter((warning) => warning.length > 400 || warning.includes('\n'))).toEqual([]);
  expect(warnings.at(-1)).toContain('No more');
});

test('an unknown option gives one warning, and is otherwise ignored', async () => {
  const { client, use } = start();
  const limit = { requests: 5, unit: 'day', burst: 9 };
  for (const _ of ['first', 'again']) {
    await createLimiter({ address: '127.0.0.1:1', domain: 'd', onUnavailible: 'secret' }).close();
    expect((await use('take', { free: 'a' }, { points: 'secret' })).allowed).toBe(true);
    await use('acquire', { free: 'a' }, { maxWait: 1 });
    await use('check', { free: 'a' }, { limit });
    rateLimit(client, { descriptors: () => undefined, windowMs: 1 });
  }
  const named = warnings.map((warning) => warning.split('"')[1]);
  expect(named).toEqual(['onUnavailible', 'points', 'maxWait', 'burst', 'windowMs']);
  expect(warnings.join()).not.toContain('secret');
});
