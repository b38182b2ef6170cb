import { once } from 'node:events';
import http2 from 'node:http2';
import { Duplex } from 'node:stream';
import { setImmediate as turn } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { Connection } from '../../../src/server/fast/connection.js';
import { createFastPath } from '../../../src/server/fast/fast-path.js';
import * as h2 from '../../../src/server/fast/frames.js';
import { HpackDecoder } from '../../../src/server/fast/hpack.js';
import { createGrpcServer } from '../../../src/server/grpc/grpc-js-server.js';
import { rlsService } from '../../../src/server/grpc/rls-service.js';
import { Readiness } from '../../../src/server/readiness.js';
import { encodeCall } from '../../../src/wire/call-codec.js';
import { SHOULD_RATE_LIMIT } from '../../../src/wire/protos.js';
import { echo, engineHandler, errorLog, open } from '../../support/listeners.js';
import {
  BLOCK,
  call,
  cancel,
  frame,
  framed,
  HELLO,
  headers,
  initialWindow,
  literal,
  Received,
  streamIds,
  widen,
  word,
} from '../../support/raw-client.js';
import { callOf, descriptor } from '../../support/rls-client.js';

const seed = 7541;
const grpcServer = createGrpcServer({ services: [rlsService(echo, console)], readiness: new Readiness() });
const bytes = (maxLength) => fc.uint8Array({ maxLength, size: 'max' }).map((array) => Buffer.from(array));

/** Gives a connection exactly these reads, which a real socket would merge. */
async function feed(reads, handler = echo) {
  const received = Object.assign(new Received(), { writes: 0 });
  const socket = new Duplex({
    read() {},
    write(chunk, _, done) {
      received.writes++;
      received.add(chunk);
      done();
    },
  });
  const { errors, log } = errorLog();
  const path = createFastPath({ handler, guard: () => undefined, grpcServer, log });
  const connection = new Connection(socket, path, 'test');
  for (const read of reads) {
    await turn();
    socket.push(read);
  }
  await turn();
  connection.destroy();
  await connection.done;
  expect([errors, path.budget.heldBytes]).toEqual([[], 0]);
  return received;
}

/** Every kind of frame, with padding, priority, CONTINUATION and trailers. */
const conversation = (message) =>
  Buffer.concat([
    HELLO,
    initialWindow(1000),
    call(1, message),
    frame(
      h2.HEADERS,
      h2.PADDED | h2.HAS_PRIORITY,
      3,
      Buffer.of(2),
      word(1),
      Buffer.of(9),
      BLOCK.subarray(0, 20),
      Buffer.alloc(2),
    ),
    frame(h2.CONTINUATION, 0, 3),
    frame(h2.CONTINUATION, h2.END_HEADERS, 3, BLOCK.subarray(20), literal('who', 'ada', 0x40)),
    frame(h2.DATA, h2.PADDED, 3, Buffer.of(3), framed(message).subarray(0, 2), Buffer.alloc(3)),
    frame(h2.PING, 0, 0, Buffer.from('12345678')),
    frame(0x42, 0xff, 3, Buffer.from('unknown')),
    frame(h2.PRIORITY, 0, 3, word(0), Buffer.of(1)),
    frame(h2.DATA, 0, 3, framed(message).subarray(2)),
    widen(3, 10),
    frame(h2.HEADERS, h2.END_HEADERS | h2.END_STREAM, 3, literal('trailer', 'x')),
    headers(5),
    cancel(5),
    call(7, message, Buffer.of(0x80 | 62)),
    frame(h2.GOAWAY, 0, 0, word(0), word(0)),
  ]);

test('a conversation means the same split at any byte, or at all of them', async () => {
  const whole = conversation('hello');
  const splits = [...whole.keys()].map((at) => [whole.subarray(0, at), whole.subarray(at)]);
  for (const reads of [...splits, [...whole].map((byte) => Buffer.of(byte))]) {
    const received = await feed(reads);
    expect([1, 3, 7].map((id) => received.reply(id))).toEqual(Array(3).fill({ status: 0, text: 'hello' }));
    expect([received.of(h2.PING).length, received.of(h2.RST_STREAM), received.goAways()]).toEqual([
      1,
      [],
      [],
    ]);
  }
});

test('the replies to one read leave in one write', async () => {
  const message = encodeCall(callOf('demo', descriptor({ crowd: 'x' })));
  const before = await feed([HELLO]);
  const after = await feed(
    [HELLO, Buffer.concat(streamIds(400).map((id) => call(id, message)))],
    engineHandler(),
  );
  expect([after.of(h2.DATA).length, after.writes - before.writes]).toEqual([400, 1]);
});

test('a damaged conversation is answered or refused, and never trips the server', async () => {
  const whole = conversation(encodeCall(callOf('demo', descriptor({ user: 'ada' }, { cost: 1 }))));
  const edit = fc.record({ at: fc.integer({ min: 24, max: whole.length - 1 }), byte: fc.nat(255) });
  const codes = new Set();
  const handler = engineHandler();
  await fc.assert(
    fc.asyncProperty(
      fc.array(edit, { minLength: 1, maxLength: 4 }),
      fc.nat(whole.length),
      async (edits, cut) => {
        const damaged = Buffer.from(whole);
        for (const { at, byte } of edits) damaged[at] = byte;
        const received = await feed([damaged.subarray(0, cut), damaged.subarray(cut)], handler);
        codes.add(received.goAways()[0]?.code);
      },
    ),
    { seed, numRuns: 2000 },
  );
  expect([...codes]).toEqual(
    expect.arrayContaining([undefined, h2.PROTOCOL_ERROR, h2.FRAME_SIZE_ERROR, h2.COMPRESSION_ERROR]),
  );
  expect(codes).not.toContain(h2.INTERNAL_ERROR);
});

test('frames in any order never draw a frame on a stream that has ended', async () => {
  const id = fc.constantFrom(1, 3, 5);
  const anyFrame = fc.oneof(
    {
      weight: 6,
      arbitrary: fc
        .tuple(fc.nat(1), id, fc.oneof(bytes(8), bytes(8).map(framed)))
        .map((parts) => frame(h2.DATA, ...parts)),
    },
    { weight: 2, arbitrary: id.map(cancel) },
    { weight: 3, arbitrary: fc.tuple(id, fc.nat(20)).map((parts) => widen(...parts)) },
    { weight: 3, arbitrary: fc.nat(10).map(initialWindow) },
    {
      weight: 1,
      arbitrary: fc.tuple(fc.nat(10), fc.nat(255), fc.nat(7), bytes(12)).map((parts) => frame(...parts)),
    },
  );
  await fc.assert(
    fc.asyncProperty(fc.array(fc.array(anyFrame, { maxLength: 4 }), { maxLength: 6 }), async (reads) => {
      const opening = [HELLO, headers(1), headers(3), headers(5)];
      const received = await feed([opening, ...reads].map((frames) => Buffer.concat(frames)));
      const ended = new Set();
      for (const { type, flags, id } of received.frames.filter((one) => one.id > 0)) {
        if (type !== h2.RST_STREAM) expect(ended).not.toContain(id);
        if (type === h2.RST_STREAM || flags & h2.END_STREAM) ended.add(id);
      }
    }),
    { seed, numRuns: 1500 },
  );
});

test('a body makes a call only if it is exactly one message, however it is cut into frames', async () => {
  const body = fc.oneof(
    bytes(40).map(framed),
    bytes(8),
    fc.tuple(bytes(9), bytes(9)).map(([one, more]) => Buffer.concat([framed(one), more])),
  );
  await fc.assert(
    fc.asyncProperty(body, fc.array(fc.nat(45), { maxLength: 4 }), async (sent, cuts) => {
      const edges = [0, ...cuts.sort((a, b) => a - b)];
      const data = edges.map((from, index) =>
        frame(h2.DATA, index === cuts.length ? h2.END_STREAM : 0, 1, sent.subarray(from, edges[index + 1])),
      );
      const received = await feed([Buffer.concat([HELLO, headers(1), ...data])]);
      const sound = sent.equals(framed(sent.subarray(5)));
      expect([received.reply(1).status === 0, received.body(1)]).toEqual([
        sound,
        sound ? sent : Buffer.alloc(0),
      ]);
    }),
    { seed, numRuns: 1000 },
  );
});

test('any bytes are a header block or a compression error', () => {
  fc.assert(
    fc.property(fc.array(bytes(24), { maxLength: 4 }), (blocks) => {
      const decoder = new HpackDecoder();
      try {
        for (const block of blocks) decoder.decode(block, 1000);
      } catch (error) {
        expect(error.code).toBe(h2.COMPRESSION_ERROR);
      }
    }),
    { seed, numRuns: 5000 },
  );
});

test("the static table is the one in Node's encoder", async () => {
  const decoder = new HpackDecoder();
  const table = decoder.decode(Buffer.from(Array.from({ length: 61 }, (_, index) => 0x81 + index)), Infinity);
  const names = table
    .map(([name]) => name)
    .filter((name) => !/^(:|transfer-encoding|content-(type|length))/.test(name));
  const sent = Object.fromEntries(names.map((name) => [name, `my-${name}`]));
  expect(names).toHaveLength(44);
  expect(await (await nodeEncoder({}))(sent)).toEqual(sent);
});

/** Resolves to a function that sends headers with node:http2, and gives what the handler saw of them. */
async function nodeEncoder(options) {
  const handler = async (message, header) =>
    Buffer.from(JSON.stringify(Object.fromEntries(JSON.parse(message).map((name) => [name, header(name)]))));
  const session = http2.connect(`http://${(await open('fast', { handler })).address}`, options);
  session.on('error', () => {});
  onTestFinished(() => session.destroy());
  return async (sent) => {
    const fixed = { ':method': 'POST', ':path': SHOULD_RATE_LIMIT.path, 'content-type': 'application/grpc' };
    const request = session.request({ ...fixed, ...sent });
    const chunks = [];
    request.on('data', (chunk) => chunks.push(chunk)).end(framed(JSON.stringify(Object.keys(sent))));
    await once(request, 'end');
    return JSON.parse(Buffer.concat(chunks).subarray(5));
  };
}

test.each([
  { maxDeflateDynamicTableSize: 4096, paddingStrategy: http2.constants.PADDING_STRATEGY_MAX },
  { maxDeflateDynamicTableSize: 200 },
  { maxDeflateDynamicTableSize: 0, settings: { headerTableSize: 0 } },
])("headers from Node's encoder arrive unchanged: %j", async (options) => {
  const send = await nodeEncoder(options);
  const legal = Array.from({ length: 256 }, (_, byte) => String.fromCharCode(byte)).filter(
    (one) => !'\0\r\n'.includes(one),
  );
  // A run of short codes makes Huffman the shorter form, whatever it surrounds.
  for (const character of legal) {
    const sent = { 'x-byte': `${'e'.repeat(20)}${character}e` };
    expect(await send(sent)).toEqual(sent);
  }
  const value = fc.oneof(
    fc.constantFrom('one', 'two', 'a'.repeat(3000), 'long'.repeat(7000)),
    fc.string({ unit: fc.constantFrom(...legal), maxLength: 60 }).map((text) => `<${text}>`),
    fc.string({ maxLength: 300, size: 'max' }).map((text) => `<${text}>`),
  );
  const name = fc.oneof(
    fc.constantFrom('authorization', 'traceparent', 'via'),
    fc.stringMatching(/^x-[a-z0-9-]{1,12}$/),
  );
  const headerSets = fc
    .dictionary(name, value, { maxKeys: 6 })
    .filter((sent) => Object.values(sent).join('').length < 60_000);
  await fc.assert(
    fc.asyncProperty(headerSets, async (sent) => {
      for (let twice = 0; twice < 2; twice++) expect(await send(sent)).toEqual(sent);
    }),
    { seed, numRuns: 150 },
  );
});
