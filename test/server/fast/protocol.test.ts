import { status } from '@grpc/grpc-js';
import { expect, test } from 'vitest';
import * as h2 from '../../../src/server/fast/frames.js';
import { echo, held, open } from '../../support/listeners.js';
import { eventually } from '../../support/processes.mjs';
import {
  call,
  cancel,
  frame,
  framed,
  headers,
  initialWindow,
  literal,
  rawClient,
  streamIds,
  widen,
  word,
} from '../../support/raw-client.js';

async function connected(options = {}) {
  const listener = await open('fast', { handler: echo, ...options });
  return { listener, client: await rawClient(listener), reached: () => listener.counts().capsReached };
}

const granted = (client, id) =>
  client.of(h2.WINDOW_UPDATE, id).reduce((sum, { payload }) => sum + payload.readUInt32BE(0), 0);

function dataFrames(id, bytes, lastFlags = h2.END_STREAM) {
  const frames = [];
  for (let at = 0; at < bytes.length; at += 16_384)
    frames.push(
      frame(h2.DATA, at + 16_384 >= bytes.length ? lastFlags : 0, id, bytes.subarray(at, at + 16_384)),
    );
  return Buffer.concat(frames);
}

test("a reply waits for its stream's window, which settings can also widen", async () => {
  const { client } = await connected();
  client.send(initialWindow(3), call(1, 'abcdefgh'));
  await client.sync();
  expect(client.body(1)).toHaveLength(3);
  client.send(initialWindow(0), widen(1, 7));
  await client.sync();
  expect([client.body(1).length, client.reply(1)]).toEqual([7, undefined]);
  client.send(initialWindow(6));
  expect(await client.answer(1)).toEqual({ status: 0, text: 'abcdefgh' });
});

test("replies wait for the connection's window", async () => {
  const { client } = await connected();
  const text = 'x'.repeat(10_000);
  client.send(...streamIds(10).map((id) => call(id, text)));
  await client.sync();
  expect(client.body()).toHaveLength(h2.INITIAL_WINDOW);
  client.send(widen(0, 100_050 - h2.INITIAL_WINDOW));
  for (const id of streamIds(10)) expect(await client.answer(id)).toEqual({ status: 0, text });
});

test('large messages take turns within their budget, and small ones pass them', async () => {
  const handler = async (message) => Buffer.from(String(message.length));
  const { client, reached } = await connected({ handler, limits: { largeMessageBytes: 150_000 } });
  const body = framed(Buffer.alloc(100_000));
  for (const id of [1, 3, 5]) client.send(headers(id), dataFrames(id, body.subarray(0, 60_000), 0));
  client.send(call(7));
  expect(await client.answer(7)).toEqual({ status: 0, text: '5' });
  const admitted = () => [1, 3, 5].filter((id) => granted(client, id) > 0);
  expect([admitted(), reached().largeMessageBytes]).toEqual([[1], 2]);
  client.send(cancel(1));
  await client.sync();
  expect(admitted()).toEqual([1, 3]);
  for (const id of [3, 5]) {
    await eventually(() => h2.INITIAL_WINDOW + granted(client, id) >= body.length);
    client.send(dataFrames(id, body.subarray(60_000)));
    expect(await client.answer(id)).toEqual({ status: 0, text: '100000' });
  }
});

test('a stream that sends past its window is reset, and what was on its way is ignored', async () => {
  const { client } = await connected({ limits: { largeMessageBytes: 1 } });
  const body = framed(Buffer.alloc(200_000));
  client.send(
    headers(1),
    frame(h2.DATA, 0, 1, body.subarray(0, 5)),
    headers(3),
    dataFrames(3, body),
    call(5),
  );
  expect((await client.answer(5)).status).toBe(0);
  expect([client.of(h2.RST_STREAM).length, client.resetCode(3)]).toEqual([1, h2.FLOW_CONTROL_ERROR]);
});

test('padding is given back to the window', async () => {
  const { client } = await connected();
  client.send(headers(1), frame(h2.DATA, h2.PADDED, 1, Buffer.of(200), framed('hi'), Buffer.alloc(200)));
  await client.sync();
  expect(granted(client, 1)).toBe(201);
});

test.each([
  ['no message', Buffer.alloc(0), status.UNIMPLEMENTED],
  ['half a message', framed('hello').subarray(0, 7), status.UNIMPLEMENTED],
  ['two messages', Buffer.concat([framed('a'), framed('b')]), status.UNIMPLEMENTED],
  ['a compression flag with no encoding', Buffer.of(1, 0, 0, 0, 0), status.INTERNAL],
])('a call with %s fails alone, in one frame or in two', async (_, body, code) => {
  const { client } = await connected();
  client.send(headers(1), frame(h2.DATA, h2.END_STREAM, 1, body));
  client.send(headers(3), frame(h2.DATA, 0, 3, body), frame(h2.DATA, h2.END_STREAM, 3), call(5));
  for (const [id, expected] of [
    [1, code],
    [3, code],
    [5, 0],
  ])
    expect((await client.answer(id)).status).toBe(expected);
});

test('the same header bytes are read afresh once the table has changed', async () => {
  const { client } = await connected({ handler: async (_, header) => Buffer.from(header('who')) });
  const [newest, second] = [Buffer.of(0x80 | 62), Buffer.of(0x80 | 63)];
  const [ada, bob] = [literal('who', 'ada', 0x40), literal('who', 'bob', 0x40)];
  const blocks = [ada, newest, newest, bob, newest, second, bob, bob, Buffer.of(0x80 | 64)];
  client.send(...blocks.map((block, index) => call(1 + 2 * index, '', block)));
  await client.sync();
  expect(
    streamIds(9)
      .map((id) => client.reply(id).text)
      .join(' '),
  ).toBe('ada ada ada bob bob ada bob bob bob');
});

test('a reader that stops is read no further, and loses nothing', async () => {
  // Ten of these are more than the kernel will buffer, so the backlog cannot drain by itself.
  const large = Buffer.alloc(1_000_000);
  const gate = held(async (message) => (message.length === 0 ? large : message));
  gate.release();
  const { client, reached } = await connected(gate);
  client.socket.pause();
  client.send(initialWindow(2 ** 30), widen(0, 2 ** 30));
  let calls = 0;
  await eventually(() => {
    if (reached().unsentBytes > 0) return true;
    if (gate.finished === calls) for (let more = 0; more < 10; more++) client.send(call(1 + 2 * calls++, ''));
  });
  const started = gate.started;
  client.send(call(1 + 2 * calls, 'last'));
  await new Promise((resolve) => setTimeout(resolve, 100));
  expect(gate.started).toBe(started);
  client.socket.resume();
  expect(await client.answer(1 + 2 * calls)).toEqual({ status: 0, text: 'last' });
  expect(client.body()).toHaveLength(calls * (large.length + 5) + 9);
});

test('a stream past the cap is refused, and may be tried again', async () => {
  const gate = held();
  const { client, reached } = await connected({ ...gate, limits: { streams: 2 } });
  client.send(call(1), call(3), call(5));
  await client.sync();
  expect([client.resetCode(5), gate.started, reached().streams]).toEqual([h2.REFUSED_STREAM, 2, 1]);
  gate.release();
  await client.answer(3);
  client.send(call(7));
  expect((await client.answer(7)).status).toBe(0);
});

test('headers or a message past the cap fail that call alone', async () => {
  const { client, reached } = await connected({ limits: { headerBytes: 1000, messageBytes: 5 } });
  const repeated = Buffer.concat([literal('x', 'y'.repeat(100), 0x40), Buffer.alloc(10, 0x80 | 62)]);
  client.send(call(1, 'hello', repeated), call(3, 'hello!'), call(5, 'hello', Buffer.of(0x80 | 62)));
  await client.sync();
  expect([1, 3, 5].map((id) => client.reply(id).status)).toEqual([
    status.RESOURCE_EXHAUSTED,
    status.RESOURCE_EXHAUSTED,
    0,
  ]);
  expect(reached()).toMatchObject({ headerBytes: 1, messageBytes: 1 });
});

test('a header block that never ends closes its connection', async () => {
  const { client, reached } = await connected({ limits: { headerBytes: 1000 } });
  client.send(frame(h2.HEADERS, 0, 1), ...Array(200).fill(frame(h2.CONTINUATION, 0, 1)));
  await client.closed;
  expect([client.goAways(), reached().headerBytes]).toEqual([[{ lastId: 0, code: h2.ENHANCE_YOUR_CALM }], 1]);
});

test('resets that make no call close the connection, unless calls come between them', async () => {
  const { client, reached } = await connected({ limits: { resets: 10 } });
  client.send(...streamIds(50).flatMap((id) => [headers(2 * id - 1), cancel(2 * id - 1), call(2 * id + 1)]));
  await client.sync();
  expect(client.goAways()).toEqual([]);
  client.send(...streamIds(11, 1001).flatMap((id) => [headers(id), cancel(id)]));
  await client.closed;
  expect([client.goAways(), reached().resets]).toEqual([[{ lastId: 1021, code: h2.ENHANCE_YOUR_CALM }], 1]);
});

test('cancelled calls pause reading while too many run, but all are charged and none closes the connection', async () => {
  const gate = held();
  const { client, reached } = await connected({ ...gate, limits: { resets: 10, cancelledCalls: 20 } });
  client.send(...streamIds(5000).flatMap((id) => [call(id), cancel(id)]), call(10_001));
  await eventually(() => reached().cancelledCalls);
  await new Promise((resolve) => setTimeout(resolve, 100));
  expect(gate.started).toBeLessThan(1000);
  gate.release();
  expect((await client.answer(10_001)).status).toBe(0);
  expect([gate.finished, client.goAways()]).toEqual([5001, []]);
});

test('a connection past the cap is closed, until another has left', async () => {
  const { listener, client } = await connected({ limits: { connections: 1 } });
  await (await rawClient(listener)).closed;
  expect(listener.counts()).toMatchObject({ connections: 1, capsReached: { connections: 1 } });
  client.socket.destroy();
  await eventually(() => listener.counts().connections === 0);
  const next = await rawClient(listener);
  next.send(call(1));
  expect((await next.answer(1)).status).toBe(0);
});

test('a connection with only a stalled request is asked to leave, and then closed', async () => {
  const { client, reached } = await connected({ limits: { idleMs: 100 } });
  client.send(headers(1));
  await client.closed;
  expect([client.goAways(), reached().idleMs]).toEqual([[{ lastId: h2.MAX_STREAM_ID, code: 0 }], 1]);
});

test('shutdown answers a call that crossed its first GOAWAY, and refuses one after the second', async () => {
  const gate = held();
  const { listener, client } = await connected(gate);
  await client.sync();
  const closed = listener.close(600_000);
  const ping = await eventually(() => client.of(h2.PING).find(({ flags }) => flags === 0));
  client.send(call(1), frame(h2.PING, h2.ACK, 0, ping.payload), call(3));
  await client.sync();
  gate.release();
  await Promise.all([closed, client.closed]);
  expect(client.goAways()).toEqual([
    { lastId: h2.MAX_STREAM_ID, code: 0 },
    { lastId: 1, code: 0 },
  ]);
  expect([client.reply(1), client.resetCode(3)]).toEqual([{ status: 0, text: 'hello' }, h2.REFUSED_STREAM]);
});

test('shutdown waits for the charge of a client that has gone', async () => {
  const gate = held();
  const { listener, client } = await connected(gate);
  client.send(call(1));
  await client.sync();
  client.socket.destroy();
  setTimeout(gate.release, 100);
  await listener.close(600_000);
  expect(gate.finished).toBe(1);
});

test("settings that push a stream's window past the largest close the connection", async () => {
  const { client } = await connected();
  client.send(
    headers(1),
    frame(h2.WINDOW_UPDATE, 0, 1, word(h2.MAX_WINDOW - h2.INITIAL_WINDOW)),
    initialWindow(70_000),
  );
  await client.closed;
  expect(client.goAways()).toEqual([{ lastId: 1, code: h2.FLOW_CONTROL_ERROR }]);
});
