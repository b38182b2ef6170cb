import { randomBytes } from 'node:crypto';
import { gzipSync } from 'node:zlib';
import { Client, credentials, status } from '@grpc/grpc-js';
import { expect, test } from 'vitest';
import * as h2 from '../../../src/server/fast/frames.js';
import { peerOf } from '../../../src/server/grpc/peer.js';
import { VirtualClock } from '../../../src/sim/virtual-clock.js';
import { SHOULD_RATE_LIMIT } from '../../../src/wire/protos.js';
import { BIDI, echo, held, open } from '../../support/listeners.js';
import { eventually } from '../../support/processes.mjs';
import {
  call,
  cancel,
  frame,
  framed,
  headers,
  headersTo,
  literal,
  rawClient,
  streamIds,
  widen,
  word,
} from '../../support/raw-client.js';

const echoStream = (stream) =>
  stream.on('data', (message) => stream.write(message)).on('end', () => stream.end());
const lastMessage = (id, text) => frame(h2.DATA, h2.END_STREAM, id, framed(text));
/** Starts a message that never ends. */
const halfMessage = (id, bytes) => frame(h2.DATA, 0, id, Buffer.of(0), word(bytes + 1), Buffer.alloc(bytes));

test("a handed-over stream knows its caller's address", async () => {
  const peers = [];
  const client = await rawClient(
    await open('fast', { onStream: (stream) => peers.push(peerOf(stream.metadata)) }),
  );
  client.send(headersTo(BIDI, 1));
  await eventually(() => peers[0]);
  expect(peers).toEqual([`127.0.0.1:${client.socket.localPort}`]);
});

test('thousands of cancelled streams cost the others on their connection nothing', async () => {
  const client = await rawClient(await open('fast', { handler: echo, onStream: echoStream }));
  const ids = streamIds(2500, 3);
  client.send(
    widen(0, 2 ** 30),
    headersTo(BIDI, 1),
    ...ids.flatMap((id) => [headersTo(BIDI, id), frame(h2.DATA, 0, id, framed('x'))]),
  );
  await eventually(() => client.of(h2.DATA).length >= ids.length);
  client.send(...ids.map(cancel), lastMessage(1, 'still here'));
  expect(await client.answer(1)).toEqual({ status: 0, text: 'still here' });
  expect(client.goAways()).toEqual([]);
});

test('requests that grpc-js refuses unread leave room for the next', async () => {
  const onStream = (stream) =>
    stream.metadata.get('refuse')[0]
      ? stream.emit('error', { code: status.UNIMPLEMENTED })
      : echoStream(stream);
  const client = await rawClient(await open('fast', { onStream }));
  for (const id of streamIds(40)) {
    client.send(
      headersTo(BIDI, id, literal('refuse', 'yes')),
      ...Array(3).fill(frame(h2.DATA, 0, id, framed(Buffer.alloc(16_000)))),
    );
  }
  client.send(headersTo(BIDI, 101), lastMessage(101, 'next'));
  expect(await client.answer(101)).toEqual({ status: 0, text: 'next' });
  expect((await client.answer(79)).status).toBe(status.UNIMPLEMENTED);
});

test.each([
  ['on the fast path', headers],
  ['handed over', (id) => headersTo(BIDI, id)],
])('connections that hoard half-sent requests %s are shed, and others are not', async (_, begin) => {
  const limits = { heldBytes: 1_000_000 };
  const listener = await open('fast', { handler: echo, onStream() {}, limits });
  const proxy = await rawClient(listener);
  const message = framed('whole');
  proxy.send(headers(1), frame(h2.DATA, 0, 1, message.subarray(0, 7)));
  for (let count = 0; count < 10; count++) {
    const hoarder = await rawClient(listener);
    hoarder.send(...streamIds(20).flatMap((id) => [begin(id), halfMessage(id, 16_000)]));
    await Promise.race([hoarder.sync(), hoarder.closed]);
    expect(listener.counts().heldBytes).toBeLessThanOrEqual(limits.heldBytes);
  }
  expect(listener.counts().capsReached.heldBytes).toBeGreaterThan(4);
  proxy.send(frame(h2.DATA, h2.END_STREAM, 1, message.subarray(7)));
  expect(await proxy.answer(1)).toEqual({ status: 0, text: 'whole' });
});

test('replies that are never read count too', async () => {
  const listener = await open('fast', {
    handler: async () => Buffer.alloc(200_000),
    limits: { heldBytes: 1_000_000 },
  });
  const client = await rawClient(listener);
  client.send(...streamIds(20).map((id) => call(id)));
  await eventually(() => client.resetCode(1) === h2.ENHANCE_YOUR_CALM);
  expect(listener.counts().heldBytes).toBeLessThanOrEqual(1_000_000);
});

test('running calls that fill the budget pause reading, and none is lost', async () => {
  const gate = held(async () => Buffer.from('done'));
  const listener = await open('fast', { ...gate, limits: { heldBytes: 500_000 } });
  const client = await rawClient(listener);
  const ids = streamIds(200);
  client.send(...ids.map((id) => call(id, 'x'.repeat(16_000))));
  await eventually(() => listener.counts().capsReached.heldBytes);
  await new Promise((resolve) => setTimeout(resolve, 100));
  expect(gate.started).toBeLessThan(50);
  gate.release();
  for (const id of ids) expect(await client.answer(id)).toEqual({ status: 0, text: 'done' });
});

test('compressed messages that may be huge are decompressed a few at a time, and all answered', async () => {
  let mostHeld = 0;
  const handler = async (message) => {
    mostHeld = Math.max(mostHeld, listener.counts().heldBytes);
    return Buffer.from(String(message.length));
  };
  const listener = await open('fast', { handler });
  const client = await rawClient(listener);
  const packed = gzipSync(Buffer.alloc(12_000_000));
  const send = (id) => [
    headers(id, literal('grpc-encoding', 'gzip')),
    frame(h2.DATA, h2.END_STREAM, id, Buffer.of(1), word(packed.length), packed),
  ];
  client.send(...streamIds(8).flatMap(send));
  for (const id of streamIds(8)) expect(await client.answer(id)).toEqual({ status: 0, text: '12000000' });
  expect(mostHeld).toBeLessThan(34_000_000);
});

test('a quiet connection stays while it answers pings, and goes when it does not', async () => {
  const clock = new VirtualClock();
  const listener = await open('fast', {
    handler: echo,
    onStream: echoStream,
    clock,
    limits: { idleMs: 400 },
  });
  const client = await rawClient(listener);
  client.send(headersTo(BIDI, 1));
  for (let sweep = 0; sweep < 6; sweep++) {
    await client.sync();
    await clock.advance(200);
  }
  await eventually(() => client.of(h2.PING).filter(({ flags }) => flags === 0).length === 6);
  expect(client.goAways()).toEqual([]);
  await clock.advance(200);
  await client.closed;
});

const CHECK = '/grpc.health.v1.Health/Check';

test.each(['application/grpc ', 'application/grpc\x01'])(
  'a call of type %j that is reset at once does no harm',
  async (type) => {
    const client = await rawClient(await open('fast', { handler: echo, onStream: echoStream }));
    for (const [id, path] of [
      [1, CHECK],
      [3, BIDI],
    ]) {
      const fields = [
        [':method', 'POST'],
        [':scheme', 'http'],
        [':path', path],
        [':authority', 'a'],
        ['content-type', type],
      ];
      const block = fields.map(([name, value]) => literal(name, value));
      client.send(frame(h2.HEADERS, h2.END_HEADERS, id, ...block), lastMessage(id, ''), cancel(id));
    }
    client.send(headersTo(BIDI, 5), lastMessage(5, 'alive'));
    expect(await client.answer(5)).toEqual({ status: 0, text: 'alive' });
  },
);

test('a burst whose headers all come ahead of its messages is answered whole, in any order', async () => {
  const listener = await open('fast', { handler: echo, limits: { heldBytes: 1_000_000 } });
  const client = await rawClient(listener);
  const ids = streamIds(500);
  client.send(...ids.map((id) => headers(id, literal('grpc-encoding', 'gzip'))));
  await client.sync();
  client.send(...ids.toReversed().map((id) => lastMessage(id, `call ${id}`)));
  for (const id of ids) expect(await client.answer(id)).toEqual({ status: 0, text: `call ${id}` });
});

test('large messages that are handed over wait their turn', async () => {
  const handler = async (message) => Buffer.from(String(message.length));
  const listener = await open('fast', {
    handler,
    limits: { heldBytes: 4_000_000, largeMessageBytes: 500_000 },
  });
  const client = new Client(listener.address, credentials.createInsecure(), {
    'grpc.default_compression_algorithm': 2,
  });
  const send = (bytes) =>
    new Promise((resolve) => {
      const same = (value) => value;
      client.makeUnaryRequest(SHOULD_RATE_LIMIT.path, same, String, bytes, (error, reply) =>
        resolve(error?.details ?? reply),
      );
    });
  const replies = await Promise.all(Array.from({ length: 12 }, () => send(randomBytes(400_000))));
  client.close();
  expect(replies).toEqual(Array(12).fill('400000'));
});

test('reflection stops reading while its replies go unread', async () => {
  const client = await rawClient(await open('fast'));
  const host = Buffer.concat([Buffer.of(0x0a, 0xb8, 0x17), Buffer.alloc(3000, 'h')]);
  const request = framed(Buffer.concat([host, Buffer.of(0x3a, 0)]));
  client.send(headersTo('/grpc.reflection.v1.ServerReflection/ServerReflectionInfo', 1));
  let sent = 0;
  const room = () =>
    client
      .of(h2.WINDOW_UPDATE)
      .filter(({ id }) => id === 1)
      .reduce((sum, { payload }) => sum + payload.readUInt32BE(), h2.INITIAL_WINDOW) - sent;
  for (let round = 0; round < 60; round++) {
    for (; room() >= request.length; sent += request.length) client.send(frame(h2.DATA, 0, 1, request));
    await client.sync();
  }
  expect(client.of(h2.DATA).length).toBeGreaterThan(0);
  expect(sent).toBeLessThan(600_000);
});
