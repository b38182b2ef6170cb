// HTTP/2 frame by frame, for what no real client can be made to do.
import { once } from 'node:events';
import { connect } from 'node:net';
import { onTestFinished } from 'vitest';
import * as h2 from '../../src/server/fast/frames.js';
import { HpackDecoder } from '../../src/server/fast/hpack.js';
import { SHOULD_RATE_LIMIT } from '../../src/wire/protos.js';
import { eventually } from './processes.mjs';

export const word = (value) => Buffer.from(value.toString(16).padStart(8, '0'), 'hex');

export function frame(type, flags, id, ...parts) {
  const payload = Buffer.concat(parts);
  return Buffer.concat([word(payload.length).subarray(1), Buffer.of(type, flags), word(id), payload]);
}

/** A header as a literal, of under 127 bytes. A `kind` of 0x40 adds it to the table. */
export const literal = (name, value, kind = 0) =>
  Buffer.from([kind, name.length, ...Buffer.from(name), value.length, ...Buffer.from(value)]);

export const blockFor = (path) =>
  Buffer.concat([
    literal(':method', 'POST'),
    literal(':scheme', 'http'),
    literal(':authority', 'test'),
    literal(':path', path),
    literal('content-type', 'application/grpc'),
  ]);

export const BLOCK = blockFor(SHOULD_RATE_LIMIT.path);

export const framed = (message) => Buffer.concat([Buffer.of(0), word(message.length), Buffer.from(message)]);
export const headers = (id, ...extra) => frame(h2.HEADERS, h2.END_HEADERS, id, BLOCK, ...extra);
/** The headers of a call to another method than ShouldRateLimit. */
export const headersTo = (path, id, ...extra) =>
  frame(h2.HEADERS, h2.END_HEADERS, id, blockFor(path), ...extra);
export const call = (id, message = 'hello', ...extra) =>
  Buffer.concat([headers(id, ...extra), frame(h2.DATA, h2.END_STREAM, id, framed(message))]);
export const cancel = (id) => frame(h2.RST_STREAM, 0, id, word(8));
export const initialWindow = (bytes) =>
  frame(h2.SETTINGS, 0, 0, Buffer.of(0, h2.INITIAL_WINDOW_SIZE), word(bytes));
export const widen = (id, bytes) => frame(h2.WINDOW_UPDATE, 0, id, word(bytes));
export const streamIds = (count, first = 1) => Array.from({ length: count }, (_, index) => first + 2 * index);
export const HELLO = Buffer.concat([h2.PREFACE, frame(h2.SETTINGS, 0, 0)]);

/** What a server has sent so far. */
export class Received {
  frames = [];
  #rest = Buffer.alloc(0);
  #decoder = new HpackDecoder();

  add(chunk) {
    let rest = Buffer.concat([this.#rest, chunk]);
    while (rest.length >= 9 && rest.length >= 9 + rest.readUIntBE(0, 3)) {
      const payload = rest.subarray(9, 9 + rest.readUIntBE(0, 3));
      const fields = rest[3] === h2.HEADERS ? this.#decoder.decode(payload, Infinity) : [];
      this.frames.push({ type: rest[3], flags: rest[4], id: rest.readUInt32BE(5), payload, fields });
      rest = rest.subarray(9 + payload.length);
    }
    this.#rest = rest;
  }

  of(type, id) {
    return this.frames.filter((one) => one.type === type && (id === undefined || one.id === id));
  }

  body(id) {
    return Buffer.concat(this.of(h2.DATA, id).map(({ payload }) => payload));
  }

  /** The gRPC status and the message, once the reply is whole. */
  reply(id) {
    const last = this.of(h2.HEADERS, id).find(({ flags }) => flags & h2.END_STREAM);
    return (
      last && {
        status: Number(Object.fromEntries(last.fields)['grpc-status']),
        text: this.body(id).toString('latin1', 5),
      }
    );
  }

  resetCode(id) {
    return this.of(h2.RST_STREAM, id)[0]?.payload.readUInt32BE(0);
  }

  goAways() {
    return this.of(h2.GOAWAY).map(({ payload }) => ({
      lastId: payload.readUInt32BE(0),
      code: payload.readUInt32BE(4),
    }));
  }
}

export async function rawClient({ port }) {
  const socket = connect({ port, host: '127.0.0.1', noDelay: true });
  const received = new Received();
  const closed = new Promise((resolve) => socket.once('close', resolve));
  socket.on('data', (chunk) => received.add(chunk)).on('error', () => {});
  onTestFinished(() => socket.destroy());
  await once(socket, 'connect');
  socket.write(HELLO);
  const send = (...frames) => socket.write(Buffer.concat(frames));
  let pings = 0;
  return Object.assign(received, {
    socket,
    closed,
    send,
    answer: (id) => eventually(() => received.reply(id)),
    /** Resolves when the server has read all that was sent, and its answers to that have come. */
    async sync() {
      for (let twice = 0; twice < 2; twice++) {
        const mark = Buffer.concat([word(0), word(++pings)]);
        send(frame(h2.PING, 0, 0, mark));
        await eventually(() => received.of(h2.PING).some(({ payload }) => payload.equals(mark)));
      }
    },
  });
}
