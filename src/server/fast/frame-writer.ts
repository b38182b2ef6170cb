import { ByteQueue } from './byte-queue.js';
import * as h2 from './frames.js';
import { OK_HEADERS, OK_TRAILERS, PREFIX_BYTES } from './replies.js';

const SLAB_BYTES = 16 * 1024;
const { FRAME_HEADER_BYTES } = h2;

function putHeader(bytes: Buffer, at: number, length: number, type: number, flags: number): void {
  bytes.writeInt32BE((length << 8) | type, at);
  bytes[at + 4] = flags;
}

function template(type: number, flags: number, payload: Buffer): Buffer {
  const frame = Buffer.concat([Buffer.alloc(FRAME_HEADER_BYTES), payload]);
  putHeader(frame, 0, payload.length, type, flags);
  return frame;
}

// What surrounds a message in a successful reply, with stream numbers and lengths left to fill in.
const DATA_AT = FRAME_HEADER_BYTES + OK_HEADERS.length;
const BEFORE = Buffer.concat([
  template(h2.HEADERS, h2.END_HEADERS, OK_HEADERS),
  template(h2.DATA, 0, Buffer.alloc(PREFIX_BYTES)),
]);
const AFTER = template(h2.HEADERS, h2.END_HEADERS | h2.END_STREAM, OK_TRAILERS);

function words(...values: number[]): Buffer {
  const bytes = Buffer.allocUnsafe(values.length * 4);
  for (const [index, value] of values.entries()) bytes.writeUInt32BE(value, index * 4);
  return bytes;
}

/** Encodes frames, and hands them over in batches. It knows nothing of windows. */
export class FrameWriter {
  readonly #batch = new ByteQueue(SLAB_BYTES);
  readonly #send: (batch: Buffer) => void;

  constructor(send: (batch: Buffer) => void) {
    this.#send = send;
  }

  readonly flush = (): void => {
    if (this.#batch.length > 0) this.#send(this.#batch.take());
  };

  #extend(count: number): number {
    // A tick asked for in a promise's callback runs after all other such callbacks, so the replies
    // to one read, or to one answer from Redis, leave in one write.
    if (this.#batch.length === 0) process.nextTick(this.flush);
    return this.#batch.extend(count);
  }

  frame(type: number, flags: number, streamId: number, payload: Buffer): void {
    const at = this.#extend(FRAME_HEADER_BYTES + payload.length);
    const { bytes } = this.#batch;
    putHeader(bytes, at, payload.length, type, flags);
    bytes.writeInt32BE(streamId, at + 5);
    bytes.set(payload, at + FRAME_HEADER_BYTES);
  }

  /** A header block of any size. */
  headers(streamId: number, block: Buffer, endsStream: boolean): void {
    for (let at = 0; at === 0 || at < block.length; at += h2.MAX_FRAME_BYTES) {
      const piece = block.subarray(at, at + h2.MAX_FRAME_BYTES);
      const last = at + piece.length === block.length ? h2.END_HEADERS : 0;
      if (at > 0) this.frame(h2.CONTINUATION, last, streamId, piece);
      else this.frame(h2.HEADERS, last | (endsStream ? h2.END_STREAM : 0), streamId, piece);
    }
  }

  /** Headers, a message that fits one frame, and trailers. */
  wholeReply(streamId: number, message: Buffer): void {
    const at = this.#extend(BEFORE.length + message.length + AFTER.length);
    const afterAt = at + BEFORE.length + message.length;
    const { bytes } = this.#batch;
    bytes.set(BEFORE, at);
    bytes.set(message, at + BEFORE.length);
    bytes.set(AFTER, afterAt);
    bytes.writeInt32BE(streamId, at + 5);
    bytes.writeInt32BE(((PREFIX_BYTES + message.length) << 8) | h2.DATA, at + DATA_AT);
    bytes.writeInt32BE(streamId, at + DATA_AT + 5);
    bytes.writeInt32BE(message.length, at + BEFORE.length - 4);
    bytes.writeInt32BE(streamId, afterAt + 5);
  }

  settings(values: readonly [id: number, value: number][], flags = 0): void {
    const entries = values.flatMap(([id, value]) => [Buffer.of(0, id), words(value)]);
    this.frame(h2.SETTINGS, flags, 0, Buffer.concat(entries));
  }

  windowUpdate(streamId: number, increment: number): void {
    this.frame(h2.WINDOW_UPDATE, 0, streamId, words(increment));
  }

  reset(streamId: number, code: number): void {
    this.frame(h2.RST_STREAM, 0, streamId, words(code));
  }

  goAway(lastStreamId: number, code: number, reason = ''): void {
    this.frame(h2.GOAWAY, 0, 0, Buffer.concat([words(lastStreamId, code), Buffer.from(reason)]));
  }
}
