// A gRPC client with nothing but what load needs. Node's own would saturate before a fast server does.
import { once } from 'node:events';
import { connect } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { ByteQueue } from '../../dist/server/fast/byte-queue.js';
import * as h2 from '../../dist/server/fast/frames.js';
import { SHOULD_RATE_LIMIT } from '../../dist/wire/protos.js';

const WINDOW = 2 ** 30;
const OUTCOMES = { 1: 'ok', 2: 'over' };

const text = (ascii) => [ascii.length, ...Buffer.from(ascii)];
const word = (value) => Buffer.from(value.toString(16).padStart(8, '0'), 'hex');
// :method and :scheme from the static table. The first block adds four fields, and later ones name them.
const FIRST_BLOCK = Buffer.from([
  ...[0x83, 0x86, 0x44, ...text(SHOULD_RATE_LIMIT.path), 0x41, ...text('bench')],
  ...[0x5f, ...text('application/grpc'), 0x40, ...text('te'), ...text('trailers')],
]);
const LATER_BLOCK = Buffer.of(0x83, 0x86, 0xc1, 0xc0, 0xbf, 0xbe);

export class LoadConnection {
  /** The calls in flight, by stream. */
  calls = new Map();
  #batch = new ByteQueue(65_536);
  #rest = Buffer.alloc(0);
  #nextId = 1;
  #window = h2.INITIAL_WINDOW;
  #receivedBytes = 0;
  #maxStreams;
  #events;

  /** `events` has onAnswer(outcome, dueMs), onRead(connection) and onError(error). */
  static async open({ address, tls }, maxStreams, events) {
    const { hostname, port } = new URL(`http://${address}`);
    const to = { host: hostname.replace(/[[\]]/g, ''), port };
    const socket = tls
      ? connectTls({ ...to, ...tls.client.pem, ca: tls.authority.pem.cert, ALPNProtocols: ['h2'] })
      : connect(to);
    socket.setNoDelay(true);
    const connection = new LoadConnection(socket, maxStreams, events);
    await once(socket, 'data', { signal: AbortSignal.timeout(10_000) });
    return connection;
  }

  constructor(socket, maxStreams, events) {
    this.socket = socket;
    this.#maxStreams = maxStreams;
    this.#events = events;
    socket.on('data', (chunk) => this.#read(chunk));
    socket.on('error', events.onError);
    socket.on('end', () => events.onError(new Error('the server closed a connection')));
    socket.write(h2.PREFACE);
    this.#frame(h2.SETTINGS, 0, 0, Buffer.alloc(0));
    this.#frame(h2.WINDOW_UPDATE, 0, 0, word(WINDOW));
    this.flush();
  }

  get hasRoom() {
    return this.calls.size < this.#maxStreams && this.#window >= 1024;
  }

  call(body, dueMs) {
    const id = this.#nextId;
    this.#nextId += 2;
    this.#window -= body.length;
    this.calls.set(id, { dueMs, outcome: 'failed' });
    this.#frame(h2.HEADERS, h2.END_HEADERS, id, id === 1 ? FIRST_BLOCK : LATER_BLOCK);
    this.#frame(h2.DATA, h2.END_STREAM, id, body);
  }

  flush() {
    if (this.#batch.length > 0) this.socket.write(this.#batch.take());
  }

  #frame(type, flags, id, payload) {
    const at = this.#batch.extend(9 + payload.length);
    const { bytes } = this.#batch;
    bytes.writeInt32BE((payload.length << 8) | type, at);
    bytes[at + 4] = flags;
    bytes.writeInt32BE(id, at + 5);
    bytes.set(payload, at + 9);
  }

  #read(chunk) {
    const bytes = this.#rest.length > 0 ? Buffer.concat([this.#rest, chunk]) : chunk;
    let at = 0;
    while (at + 9 <= bytes.length) {
      const end = at + 9 + (bytes.readInt32BE(at) >>> 8);
      if (end > bytes.length) break;
      const id = bytes.readInt32BE(at + 5);
      if (id === 0) this.#onControl(bytes[at + 3], bytes[at + 4], bytes.subarray(at + 9, end));
      else this.#onStream(id, bytes, at, end);
      at = end;
    }
    this.#rest = bytes.subarray(at);
    if (this.#receivedBytes > WINDOW / 2) {
      this.#frame(h2.WINDOW_UPDATE, 0, 0, word(this.#receivedBytes));
      this.#receivedBytes = 0;
    }
    this.#events.onRead(this);
    this.flush();
  }

  /** Headers are not decoded: a call has failed unless a message came that starts with its overall code. */
  #onStream(id, bytes, at, end) {
    const type = bytes[at + 3];
    const call = this.calls.get(id);
    if (type === h2.DATA) this.#receivedBytes += end - at - 9;
    if (!call) return;
    if (type === h2.DATA && end - at >= 16 && bytes[at + 14] === 0x08)
      call.outcome = OUTCOMES[bytes[at + 15]] ?? 'failed';
    if (type === h2.RST_STREAM || (type === h2.HEADERS && bytes[at + 4] & h2.END_STREAM)) {
      this.calls.delete(id);
      this.#events.onAnswer(type === h2.RST_STREAM ? 'failed' : call.outcome, call.dueMs);
    }
  }

  #onControl(type, flags, payload) {
    if (type === h2.WINDOW_UPDATE) this.#window += payload.readInt32BE(0);
    if (type === h2.GOAWAY) this.#events.onError(new Error(`the server sent GOAWAY ${payload.subarray(8)}`));
    if (flags & h2.ACK) return;
    if (type === h2.PING) this.#frame(h2.PING, h2.ACK, 0, payload);
    if (type !== h2.SETTINGS) return;
    for (let at = 0; at < payload.length; at += 6) {
      if (payload.readUInt16BE(at) === h2.MAX_CONCURRENT_STREAMS)
        this.#maxStreams = Math.min(this.#maxStreams, payload.readUInt32BE(at + 2));
    }
    this.#frame(h2.SETTINGS, h2.ACK, 0, Buffer.alloc(0));
  }
}
