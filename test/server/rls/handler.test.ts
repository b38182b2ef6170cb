import { expect, test } from 'vitest';
import { Engine } from '../../../src/engine/engine.js';
import { parseRules } from '../../../src/rules/files/load-rules.js';
import { createRlsHandler } from '../../../src/server/rls/handler.js';
import { VirtualClock } from '../../../src/sim/virtual-clock.js';
import { MemoryStore } from '../../../src/store/memory/memory-store.js';
import { encodeCall } from '../../../src/wire/call-codec.js';
import { decodeVerdict } from '../../../src/wire/verdict-decoder.js';
import { callOf, descriptor } from '../../support/rls-client.js';

const { ruleSet } = parseRules(`
domain: d
descriptors:
  - { key: minute, rate_limit: { unit: minute, requests_per_unit: 1 }, metadata: { tier: { a: 1 }, from: minute } }
  - { key: hour, rate_limit: { unit: hour, requests_per_unit: 1 } }
  - { key: day, rate_limit: { unit: day, requests_per_unit: 9 }, metadata: { tier: { b: 2 }, from: day } }
  - { key: q_minute, quota_mode: true, rate_limit: { unit: minute, requests_per_unit: 0 } }
  - { key: q_hour, quota_mode: true, rate_limit: { unit: hour, requests_per_unit: 0 } }
`);
const NAMES = { limit: 'L', remaining: 'R', reset: 'T' };

function handlerWith(settings, options = {}, headers = {}) {
  const clock = new VirtualClock(0);
  const handler = createRlsHandler(
    new Engine({ rules: ruleSet, store: new MemoryStore({ clock }), clock, options }),
    settings,
  );
  return async (...keys) => {
    const message = encodeCall(callOf('d', ...keys.map((key) => descriptor({ [key]: 'x' }))));
    const verdict = decodeVerdict(await handler(message, (name) => headers[name]));
    return {
      ...verdict,
      headers: verdict.responseHeaders.map(({ key, value }) => `${key}=${value}`).join(' '),
    };
  };
}

test('with every option off a verdict carries nothing more', async () => {
  expect(await handlerWith({})('q_hour')).toMatchObject({ over: true, headers: '', metadata: undefined });
});

test('headers tell of the nearest limit, and then of the last one that is over', async () => {
  const call = handlerWith({ responseHeaders: NAMES, requestHeaders: NAMES });
  const first = await call('day', 'minute', 'hour');
  expect(first.headers).toBe('L=1 R=0 T=60');
  expect(first.requestHeaders).toEqual(first.responseHeaders);
  expect((await call('minute', 'hour', 'day')).headers).toBe('L=1 R=0 T=3600');
  expect((await call('unmatched')).headers).toBe('');
});

test('Retry-After waits for every limit but for only one quota', async () => {
  const call = handlerWith({ retryAfter: true });
  expect((await call('hour', 'minute')).headers).toBe('');
  expect((await call('hour', 'minute', 'day')).headers).toBe('Retry-After=3600');
  expect((await call('q_hour', 'q_minute')).headers).toBe('Retry-After=60');
});

test('global shadow mode keeps the statuses but sends no Retry-After', async () => {
  const verdict = await handlerWith({ retryAfter: true }, { shadowMode: true })('q_hour');
  expect(verdict).toMatchObject({ over: false, statuses: [{ over: true }], headers: '' });
});

test('metadata is merged from the rules that passed, and the first wins', async () => {
  const call = handlerWith({ metadata: true });
  expect((await call('minute', 'day')).metadata).toEqual({
    domain: 'd',
    descriptors: [{ entries: ['minute=x'] }, { entries: ['day=x'] }],
    metadata: { tier: { a: 1, b: 2 }, from: 'minute' },
  });
  expect((await call('minute', 'day')).metadata.metadata).toEqual({ tier: { b: 2 }, from: 'day' });
  expect((await call('hour')).metadata).not.toHaveProperty('metadata');
});
