// The same bytes go to the fast path and to node:http2. FUZZ_SECONDS makes it a long run with a new seed.
import { once } from 'node:events';
import http2 from 'node:http2';
import { Duplex } from 'node:stream';
import { setImmediate as turn } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Connection } from '../../../src/server/fast/connection.js';
import { createFastPath } from '../../../src/server/fast/fast-path.js';
import * as h2 from '../../../src/server/fast/frames.js';
import { createGrpcServer } from '../../../src/server/grpc/grpc-js-server.js';
import { rlsService } from '../../../src/server/grpc/rls-service.js';
import { Readiness } from '../../../src/server/readiness.js';
import { SHOULD_RATE_LIMIT } from '../../../src/wire/protos.js';
import { errorLog } from '../../support/listeners.js';
import {
  BLOCK,
  cancel,
  frame,
  framed,
  HELLO,
  initialWindow,
  literal,
  Received,
  widen,
  word,
} from '../../support/raw-client.js';

const SECONDS = Number(process.env.FUZZ_SECONDS ?? 0);
const RUNS = SECONDS
  ? { numRuns: 1e9, interruptAfterTimeLimit: SECONDS * 500 }
  : { seed: 9113, numRuns: 600 };
const TIMEOUT_MS = 120_000 + SECONDS * 500;

const LAST_PING = Buffer.from('the last');

const bytes = (maxLength) => fc.uint8Array({ maxLength }).map((array) => Buffer.from(array));
const request = fc.record({
  message: bytes(30),
  who: fc.stringMatching(/^[a-z]{1,8}$/),
  // As a literal, into the table, or from it.
  naming: fc.constantFrom(0, 0x10, 0x40, 'newest'),
  handedOver: fc.boolean(),
  blockCut: fc.option(fc.nat(150)),
  dataCuts: fc.array(fc.nat(35), { maxLength: 2 }),
  padding: fc.option(fc.nat(4)),
  priority: fc.boolean(),
  ending: fc.constantFrom('data', 'data', 'data', 'trailers', 'cancel'),
});
const filler = fc.constantFrom(
  frame(h2.PING, 0, 0, Buffer.alloc(8)),
  frame(0x42, 0xff, 0, Buffer.from('unknown')),
  frame(h2.PRIORITY, 0, 101, word(0), Buffer.of(1)),
  initialWindow(1000),
  widen(0, 10),
);

function padded(type, flags, id, padding, ...parts) {
  if (padding === null) return frame(type, flags, id, ...parts);
  return frame(type, flags | h2.PADDED, id, Buffer.of(padding), ...parts, Buffer.alloc(padding));
}

function headerFrames(id, block, { blockCut, padding, priority }) {
  const flags = (priority ? h2.HAS_PRIORITY : 0) | (blockCut === null ? h2.END_HEADERS : 0);
  const weight = priority ? [word(0), Buffer.of(7)] : [];
  const first = padded(h2.HEADERS, flags, id, padding, ...weight, block.subarray(0, blockCut ?? undefined));
  return blockCut === null
    ? first
    : Buffer.concat([first, frame(h2.CONTINUATION, h2.END_HEADERS, id, block.subarray(blockCut))]);
}

function bodyFrames(id, { message, dataCuts, padding, ending }) {
  const edges = [0, ...dataCuts.toSorted((a, b) => a - b)];
  const data = edges.map((from, index) => {
    const flags = ending === 'data' && index === dataCuts.length ? h2.END_STREAM : 0;
    return padded(h2.DATA, flags, id, padding, framed(message).subarray(from, edges[index + 1]));
  });
  const trailers = frame(h2.HEADERS, h2.END_HEADERS | h2.END_STREAM, id, literal('x', 'y'));
  return [...data, ...{ data: [], trailers: [trailers], cancel: [cancel(id)] }[ending]];
}

/** Streams open in order, and their later frames are dealt out between the others'. */
const conversation = fc
  .tuple(
    fc.array(request, { minLength: 1, maxLength: 4 }),
    fc.array(filler, { maxLength: 3 }),
    fc.array(fc.nat(), { minLength: 8 }),
  )
  .map(([requests, fillers, picks]) => {
    let tableFilled = false;
    const lanes = requests.map((one, index) => {
      const repeats = one.naming === 'newest' && tableFilled;
      const who = repeats
        ? Buffer.of(0x80 | 62)
        : literal('who', one.who, one.naming === 'newest' ? 0x40 : one.naming);
      tableFilled ||= one.naming === 0x40 || one.naming === 'newest';
      const block = Buffer.concat([
        BLOCK,
        who,
        ...(one.handedOver ? [literal('grpc-encoding', 'gzip')] : []),
      ]);
      return { head: headerFrames(1 + 2 * index, block, one), rest: bodyFrames(1 + 2 * index, one) };
    });
    const ready = [[...fillers], lanes];
    const frames = [HELLO];
    for (let step = 0; ready.some((lane) => lane.length > 0); step++) {
      const open = ready.filter((lane) => lane.length > 0);
      const next = open[picks[step % picks.length] % open.length].shift();
      frames.push(next.head ?? next);
      if (next.rest) ready.push(next.rest);
    }
    return Buffer.concat(frames);
  });

/** Feeds a server, and resolves to what it sent once it has gone quiet. */
async function talk(reads, serve) {
  const received = new Received();
  const socket = new Duplex({
    read() {},
    write(chunk, _, done) {
      received.add(chunk);
      done();
    },
  });
  serve(socket.on('error', () => {}));
  for (const read of [...reads, frame(h2.PING, 0, 0, LAST_PING)]) socket.push(read);
  for (let quiet = 0, seen = -1; quiet < 6; seen = received.frames.length, await turn())
    quiet = seen === received.frames.length ? quiet + 1 : 0;
  const readAll = received.of(h2.PING).some(({ payload }) => payload.equals(LAST_PING));
  const faulted =
    !readAll ||
    socket.writableEnded ||
    socket.destroyed ||
    received.of(h2.RST_STREAM).length + received.goAways().length > 0;
  if (!socket.destroyed) await once(socket.destroy(), 'close');
  return { received, faulted };
}

const MALFORMED = 'malformed';
/** Node or grpc-js drops a value that is not printable ASCII, or has a space at an end. RFC 9113 lets it pass. */
const plain = (value) => (/^(?! )[ -~]*(?<! )$/.test(value) ? value : undefined);
const describeCall = (who, message) => `${plain(who)} ${message.toString('hex')}`;
const { errors, log } = errorLog();
const handler = async (message, header) => Buffer.from(describeCall(header('who'), message));
const grpcServer = createGrpcServer({ services: [rlsService(handler, log)], readiness: new Readiness() });
const path = createFastPath({ handler, guard: () => undefined, grpcServer, log });

/** By stream: each call that was answered, or MALFORMED. */
async function ourCalls(reads) {
  const { received } = await talk(reads, (socket) => new Connection(socket, path, 'test'));
  expect(errors).toEqual([]);
  // nghttp2 skips whatever comes on a stream that it takes for closed. RFC 9113 ends the connection.
  if (/is reused|the padding is longer/.test(received.of(h2.GOAWAY)[0]?.payload)) return undefined;
  const answered = received.of(h2.HEADERS).filter(({ id }) => received.reply(id)?.status === 0);
  const malformed = received
    .of(h2.RST_STREAM)
    .filter(({ id }) => received.resetCode(id) === h2.PROTOCOL_ERROR);
  return Object.fromEntries([
    ...malformed.map(({ id }) => [id, MALFORMED]),
    ...answered.map(({ id }) => [id, received.reply(id).text]),
  ]);
}

/** By stream, the sound calls that node:http2 read to their end. */
async function nodeCalls(reads) {
  const calls = {};
  const server = http2.createServer().on('stream', (stream, fields) => {
    const { id } = stream;
    const chunks = [];
    stream.on('error', () => {}).on('data', (chunk) => chunks.push(chunk));
    stream.on('end', () => {
      const body = Buffer.concat(chunks);
      const isCall =
        fields[':method'] === 'POST' &&
        fields[':path'] === SHOULD_RATE_LIMIT.path &&
        fields['content-type']?.startsWith('application/grpc') &&
        ['gzip', undefined].includes(fields['grpc-encoding']);
      if (isCall && !stream.aborted && body.equals(framed(body.subarray(5))))
        calls[id] = describeCall(fields.who, body.subarray(5));
    });
    stream.on('aborted', () => stream.destroyed || stream.session.destroyed || delete calls[id]);
  });
  let before;
  const { faulted } = await talk(reads, (socket) => {
    server.emit('connection', socket);
    socket.prependOnceListener('close', () => {
      before = { ...calls };
    });
  });
  return { calls: before, faulted };
}

function headerFramesDiffer(whole, damaged) {
  for (let at = HELLO.length, end; at < whole.length; at = end) {
    end = at + h2.FRAME_HEADER_BYTES + whole.readUIntBE(at, 3);
    const isBlock = [whole, damaged].some((bytes) => [h2.HEADERS, h2.CONTINUATION].includes(bytes[at + 3]));
    if (isBlock && whole.compare(damaged, at, end, at, end) !== 0) return true;
  }
  return false;
}

const cut = (whole, at) => [whole.subarray(0, at % whole.length), whole.subarray(at % whole.length)];

test(
  'a sound conversation makes the same calls as under node:http2',
  async () => {
    let compared = 0;
    await fc.assert(
      fc.asyncProperty(conversation, fc.nat(), async (whole, at) => {
        const theirs = await nodeCalls(cut(whole, at));
        expect([await ourCalls(cut(whole, at)), theirs.faulted]).toEqual([theirs.calls, false]);
        compared += Object.keys(theirs.calls).length;
      }),
      RUNS,
    );
    expect(compared).toBeGreaterThan(500);
    if (SECONDS) console.log(`${compared} calls compared`);
  },
  TIMEOUT_MS,
);

test(
  'a damaged one loses no call that node:http2 takes, and reads none differently',
  async () => {
    const edits = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 3 });
    const seen = { tolerated: 0, refused: 0 };
    await fc.assert(
      fc.asyncProperty(conversation, edits, fc.nat(), async (whole, changes, at) => {
        const damaged = Buffer.from(whole);
        for (const [place, byte] of changes)
          damaged[HELLO.length + (place % (whole.length - HELLO.length))] = byte;
        const [ours, theirs] = [await ourCalls(cut(damaged, at)), await nodeCalls(cut(damaged, at))];
        seen[theirs.faulted ? 'refused' : 'tolerated']++;
        for (const [id, call] of Object.entries(ours ? theirs.calls : {})) {
          // Node drops a field that holds a forbidden byte, where RFC 9113 calls the request malformed.
          if (ours[id] === MALFORMED && (theirs.faulted || headerFramesDiffer(whole, damaged))) continue;
          if (!theirs.faulted || id in ours) expect(ours[id], damaged.toString('hex')).toBe(call);
        }
      }),
      RUNS,
    );
    expect(Math.min(seen.tolerated, seen.refused)).toBeGreaterThan(50);
    if (SECONDS) console.log(seen);
  },
  TIMEOUT_MS,
);
