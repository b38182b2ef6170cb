import { ByteQueue } from './byte-queue.js';
import * as h2 from './frames.js';
import { ConnectionError } from './frames.js';
import type { Caps } from './limits.js';

/** The frame being handled. One object serves them all, but `bytes` is never written again. */
export interface Frame {
  streamId: number;
  flags: number;
  /** As flow control counts it, padding included. */
  length: number;
  /** The content lies from `start` to `end`. */
  bytes: Buffer;
  start: number;
  end: number;
}

/** Is given frames whose form is sound. What they mean is for it to judge. */
export interface FrameSink {
  /** A whole header block, with the flags of its HEADERS frame. */
  onHeaders(frame: Frame): void;
  onData(frame: Frame): void;
  onReset(streamId: number, code: number): void;
  onWindowUpdate(streamId: number, increment: number): void;
  /** The last value, if the frame sets it. No other setting changes what we send. */
  onSettings(initialWindow: number | undefined): void;
  onPing(payload: Buffer, isAck: boolean): void;
  onGoAway(lastStreamId: number): void;
}

const violation = (problem: string) => new ConnectionError(h2.PROTOCOL_ERROR, problem);
const wrongSize = (name: string) => new ConnectionError(h2.FRAME_SIZE_ERROR, `${name} has the wrong length`);

function uint31(bytes: Buffer, at: number): number {
  return bytes.readInt32BE(at) & 0x7fffffff;
}

/** The size of the frame that starts at `at`, with its header. */
function sizeAt(bytes: Buffer, at: number): number {
  const length = bytes.readInt32BE(at) >>> 8;
  if (length > h2.MAX_FRAME_BYTES) throw wrongSize('a frame');
  return h2.FRAME_HEADER_BYTES + length;
}

function checkPriority({ bytes, streamId }: Frame, at: number): void {
  if (uint31(bytes, at) === streamId) throw violation('a stream depends on itself');
}

/** Narrows a DATA or HEADERS frame to its content. */
function trim(frame: Frame, hasPriority: boolean): void {
  const padded = (frame.flags & h2.PADDED) !== 0;
  const skipped = (padded ? 1 : 0) + (hasPriority ? 5 : 0);
  if (skipped > frame.length) throw wrongSize('a frame');
  if (padded) frame.end -= frame.bytes[frame.start] as number;
  frame.start += skipped;
  if (frame.start > frame.end) throw violation('the padding is longer than its frame');
  if (hasPriority) checkPriority(frame, frame.start - 5);
}

function initialWindowIn({ bytes, start, end }: Frame): number | undefined {
  let initialWindow: number | undefined;
  for (let at = start; at < end; at += 6) {
    const id = bytes.readUInt16BE(at);
    const value = bytes.readUInt32BE(at + 2);
    if (id === h2.ENABLE_PUSH && value > 1) throw violation('ENABLE_PUSH is neither 0 nor 1');
    if (id === h2.MAX_FRAME_SIZE && (value < h2.MAX_FRAME_BYTES || value >= 2 ** 24))
      throw violation('MAX_FRAME_SIZE is out of range');
    if (id !== h2.INITIAL_WINDOW_SIZE) continue;
    if (value > h2.MAX_WINDOW) throw new ConnectionError(h2.FLOW_CONTROL_ERROR, 'a window is too large');
    initialWindow = value;
  }
  return initialWindow;
}

/** Cuts a peer's bytes into frames, in place unless one spans reads. Throws ConnectionError. */
export class FrameReader {
  readonly #sink: FrameSink;
  readonly #caps: Caps;
  readonly #frame: Frame = { streamId: 0, flags: 0, length: 0, bytes: h2.PREFACE, start: 0, end: 0 };
  readonly #partial = new ByteQueue();
  #prefaceBytes: number;
  #hasSettings = false;
  /** A header block that awaits CONTINUATION. */
  #block: { streamId: number; flags: number; wireBytes: number; content: ByteQueue } | undefined;

  constructor(sink: FrameSink, caps: Caps, peer: 'client' | 'server') {
    this.#sink = sink;
    this.#caps = caps;
    this.#prefaceBytes = peer === 'client' ? 0 : h2.PREFACE.length;
  }

  /** Kept of a frame or a header block that has not all come. */
  get heldBytes(): number {
    return this.#partial.bytes.length + (this.#block?.content.bytes.length ?? 0);
  }

  read(chunk: Buffer): void {
    let at = 0;
    while (this.#prefaceBytes < h2.PREFACE.length && at < chunk.length) {
      if (chunk[at++] !== h2.PREFACE[this.#prefaceBytes++]) throw violation('this port speaks HTTP/2');
    }
    while (at < chunk.length) {
      const left = chunk.length - at;
      const size = this.#partial.length === 0 && left >= h2.FRAME_HEADER_BYTES ? sizeAt(chunk, at) : left + 1;
      if (size > left) at += this.#gather(chunk, at);
      else {
        this.#dispatch(chunk, at, size);
        at += size;
      }
    }
  }

  /** Adds to a frame that spans reads, and returns how many bytes that took. */
  #gather(chunk: Buffer, at: number): number {
    const partial = this.#partial;
    const wanted = () =>
      partial.length < h2.FRAME_HEADER_BYTES ? h2.FRAME_HEADER_BYTES : sizeAt(partial.bytes, partial.start);
    const count = Math.min(wanted() - partial.length, chunk.length - at);
    partial.append(chunk, at, at + count);
    if (partial.length === wanted()) {
      const whole = partial.take();
      this.#dispatch(whole, 0, whole.length);
    }
    return count;
  }

  #dispatch(bytes: Buffer, at: number, size: number): void {
    const frame = this.#frame;
    const type = bytes[at + 3] as number;
    frame.flags = bytes[at + 4] as number;
    frame.streamId = uint31(bytes, at + 5);
    frame.length = size - h2.FRAME_HEADER_BYTES;
    frame.bytes = bytes;
    frame.start = at + h2.FRAME_HEADER_BYTES;
    frame.end = at + size;
    if (!this.#hasSettings && type !== h2.SETTINGS) throw violation('the first frame is not SETTINGS');
    if (type <= h2.RST_STREAM && frame.streamId === 0) throw violation('a frame names no stream');
    if (this.#block || type === h2.CONTINUATION) {
      if (type !== h2.CONTINUATION || frame.streamId !== this.#block?.streamId)
        throw violation('a header block is out of order');
      this.#addToBlock(frame);
    } else if (type === h2.DATA) {
      trim(frame, false);
      this.#sink.onData(frame);
    } else if (type === h2.HEADERS) {
      trim(frame, (frame.flags & h2.HAS_PRIORITY) !== 0);
      if (frame.flags & h2.END_HEADERS) this.#sink.onHeaders(frame);
      else this.#addToBlock(frame);
    } else this.#control(type, frame);
  }

  #addToBlock(frame: Frame): void {
    this.#block ??= { streamId: frame.streamId, flags: frame.flags, wireBytes: 0, content: new ByteQueue() };
    const { flags, content } = this.#block;
    // Frame headers count, so that a run of empty frames ends too.
    this.#block.wireBytes += h2.FRAME_HEADER_BYTES + frame.length;
    if (this.#block.wireBytes > this.#caps.limits.headerBytes) {
      this.#caps.reached.headerBytes++;
      throw new ConnectionError(h2.ENHANCE_YOUR_CALM, 'a header block is too large');
    }
    content.append(frame.bytes, frame.start, frame.end);
    if (!(frame.flags & h2.END_HEADERS)) return;
    this.#block = undefined;
    frame.flags = flags;
    frame.bytes = content.bytes;
    frame.start = content.start;
    frame.end = content.end;
    this.#sink.onHeaders(frame);
  }

  /** A frame of an unknown type is ignored, as the protocol asks. */
  #control(type: number, frame: Frame): void {
    const { streamId, length, bytes, start, end } = frame;
    const isAck = (frame.flags & h2.ACK) !== 0;
    if (streamId !== 0 && (type === h2.SETTINGS || type === h2.PING || type === h2.GOAWAY))
      throw violation("a connection's frame names a stream");
    switch (type) {
      case h2.PRIORITY:
        if (length !== 5) throw wrongSize('PRIORITY');
        checkPriority(frame, start);
        break;
      case h2.RST_STREAM:
        if (length !== 4) throw wrongSize('RST_STREAM');
        this.#sink.onReset(streamId, bytes.readUInt32BE(start));
        break;
      case h2.SETTINGS:
        if (isAck ? length !== 0 : length % 6 !== 0) throw wrongSize('SETTINGS');
        if (isAck) break;
        this.#hasSettings = true;
        this.#sink.onSettings(initialWindowIn(frame));
        break;
      case h2.PUSH_PROMISE:
        throw violation('a client cannot push');
      case h2.PING:
        if (length !== 8) throw wrongSize('PING');
        this.#sink.onPing(bytes.subarray(start, end), isAck);
        break;
      case h2.GOAWAY:
        if (length < 8) throw wrongSize('GOAWAY');
        this.#sink.onGoAway(uint31(bytes, start));
        break;
      case h2.WINDOW_UPDATE:
        if (length !== 4) throw wrongSize('WINDOW_UPDATE');
        this.#sink.onWindowUpdate(streamId, uint31(bytes, start));
    }
  }
}
