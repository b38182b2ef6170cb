import { once } from 'node:events';
import { expect, test } from 'vitest';
import { limitFetch } from '../../../src/sdk/index.js';
import { createFleet, rule, times, watch } from '../../support/fleet.js';

const KEY = { k: 'a' };
const URL = 'http://127.0.0.1/';

/** Every response is a stream that the test writes to. */
function streamingVendor(options, status = 200) {
  const fleet = createFleet([rule(1000, 'day', {}, { max_concurrent: 2 })]);
  const streams = [];
  const fetch = async () => {
    const stream = { write: (text) => stream.controller.enqueue(Buffer.from(text)) };
    const body = new ReadableStream({
      start: (controller) => streams.push(Object.assign(stream, { controller })),
      cancel: () => Object.assign(stream, { isCancelled: true }),
    });
    return Object.defineProperty(new Response(body, { status, headers: { used: '30' } }), 'url', {
      value: URL,
    });
  };
  return { ...fleet, streams, limited: limitFetch(fleet.limiter(), KEY, { fetch, ...options }) };
}

test.each([
  ['ends', (stream) => stream.controller.close()],
  ['fails', (stream) => stream.controller.error(new Error('reset'))],
  ['is cancelled', (_, response) => response.body.cancel()],
])("holdUntil: 'body' holds a slot until the body %s", async (_, end) => {
  const { limited, clock, streams } = streamingVendor({ holdUntil: 'body' });
  const outcomes = times(10, () => watch(clock, limited(URL)));
  await clock.advance(20_000);
  expect(streams).toHaveLength(2);
  streams[0].write('unread');
  await end(streams[0], outcomes[0].value);
  await clock.advance(100);
  expect(streams).toHaveLength(3);
});

test('by default the slot is freed at the headers, even while actualCost reads the body', async () => {
  const { limited, clock, streams } = streamingVendor({ actualCost: (response) => response.json() });
  times(10, () => limited(URL));
  await clock.advance(500);
  expect(streams).toHaveLength(10);
});

test("actualCost reads a stream to its end without holding back the caller's", async () => {
  const { limited, settle, clock, streams, remaining } = streamingVendor({
    cost: (_, { body }) => Number(body),
    actualCost: async (response) => (await response.text()).length,
  });
  const response = await settle(limited(URL, { body: '500' }));
  const reader = response.body.getReader();
  streams[0].write('first');
  expect([String((await reader.read()).value), response.url]).toEqual(['first', URL]);
  expect(await remaining(KEY)).toBe(500);
  streams[0].write('x'.repeat(100));
  streams[0].controller.close();
  await clock.advance(100);
  expect([(await reader.read()).value.length, await remaining(KEY)]).toEqual([100, 895]);
});

test("a caller's cancel reaches the vendor, and the call keeps its estimate", async () => {
  const actualCost = async (response) => (await response.text()).length;
  const { limited, settle, clock, streams, remaining } = streamingVendor({ cost: 500, actualCost });
  await (await settle(limited(URL))).body.cancel();
  await clock.advance(100);
  expect([streams[0].isCancelled, await remaining(KEY)]).toEqual([true, 500]);
});

test.each([
  [200, 970],
  [500, 500],
])('actualCost can read only the headers; a status of %i leaves %i', async (status, left) => {
  const actualCost = ({ headers }) => Number(headers.get('used'));
  const { limited, settle, clock, remaining } = streamingVendor({ cost: 500, actualCost }, status);
  await settle(limited(URL));
  await clock.advance(100);
  expect(await remaining(KEY)).toBe(left);
});

test('an actualCost that throws spoils no response, and is warned of', async () => {
  const actualCost = () => Promise.reject(new Error('no usage'));
  const { limited, settle, streams, remaining } = streamingVendor({ cost: 500, actualCost });
  const warned = once(process, 'warning');
  const response = await settle(limited(URL));
  streams[0].write('whole');
  streams[0].controller.close();
  const [warning] = await settle(warned);
  expect([await response.clone().text(), await response.text()]).toEqual(['whole', 'whole']);
  expect([warning.message, await remaining(KEY)]).toEqual([expect.stringContaining('no usage'), 500]);
});
