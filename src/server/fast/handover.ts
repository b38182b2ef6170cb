import { Duplex } from 'node:stream';
import type { FastPath } from './fast-path.js';
import { type Frame, FrameReader } from './frame-reader.js';
import { FrameWriter } from './frame-writer.js';
import * as h2 from './frames.js';
import { NO_TABLE } from './hpack.js';
import { Passage } from './passage.js';
import type { HandoverRoute } from './request-head.js';
import type { Stream } from './stream.js';

/** nghttp2 ends a session on which a thousand streams are reset in a burst, so none is given that many. */
const MAX_RESETS = 900;
/** Windows are given back in lots of this size, so that a small reply costs no WINDOW_UPDATE. */
const WINDOW_LOT_BYTES = 16 * 1024;
/** A message has been decompressed by then, although its call may wait on. */
const INFLATION_MS = 250;
const INFLATION_RETRY_MS = 5;

/** The client's side of the streams that are handed over. */
export interface Front {
  replyHeaders(stream: Stream, block: Buffer, last: boolean): void;
  replyData(stream: Stream, bytes: Buffer, last: boolean): void;
  /** grpc-js has read this much more of the request. */
  widen(stream: Stream, bytes: number): void;
  abort(stream: Stream, code: number): void;
  /** Called after each batch of the above. */
  review(): void;
}

interface QueuedData {
  readonly id: number;
  bytes: Buffer;
  readonly last: boolean;
  inflatedBytes: number;
}

/**
 * One HTTP/2 session with grpc-js, in this process. A stream's frames are forwarded under a number of
 * its own. A stream's window opens on one side only as it does on the other, so back-pressure carries.
 */
export class Handover {
  readonly #path: FastPath;
  readonly #front: Front;
  readonly #link: Duplex;
  readonly #writer = new FrameWriter((batch) => this.#link.push(batch));
  readonly #streams = new Map<number, Stream>();
  /** Request bytes that wait for a window of grpc-js's. */
  readonly #queue = new Set<QueuedData>();
  #sendWindow = h2.INITIAL_WINDOW;
  #nextId = 1;
  #receivedBytes = 0;
  #resets = 0;
  #retired = false;
  #retry: NodeJS.Timeout | undefined;

  constructor(path: FastPath, front: Front) {
    this.#path = path;
    this.#front = front;
    const reader = this.#createReader();
    this.#link = new Duplex({
      read() {},
      writev: (chunks, done) => {
        try {
          for (const { chunk } of chunks) reader.read(chunk);
        } catch (error) {
          path.log.error({ err: error }, 'a reply from grpc-js could not be forwarded');
          this.#link.destroy();
        }
        front.review();
        done();
      },
    });
    const close = () => this.#link.destroy();
    this.#link.on('finish', close).on('error', close);
    this.#link.on('close', () => this.#abortAfter(0, h2.INTERNAL_ERROR));
    this.#link.push(h2.PREFACE);
    // With no table, its header blocks mean the same on the client's connection.
    this.#writer.settings([[h2.HEADER_TABLE_SIZE, 0]]);
    this.#writer.windowUpdate(0, h2.MAX_WINDOW - h2.INITIAL_WINDOW);
    path.grpcServer.accept(this.#link);
  }

  get takesMore(): boolean {
    return !this.#retired && this.#streams.size + this.#resets < MAX_RESETS;
  }

  /** It gets no further stream, and closes after its last. */
  retire(): void {
    this.#retired = true;
    if (this.#streams.size > 0) return;
    clearTimeout(this.#retry);
    this.#link.destroy();
  }

  open(stream: Stream, route: HandoverRoute): void {
    const id = this.#nextId;
    this.#nextId += 2;
    stream.passage = new Passage(this, id, route);
    this.#streams.set(id, stream);
    this.#writer.headers(id, route.block, false);
  }

  /** Passes on a piece of the request; the last, if the stream has ended. */
  forward({ ended, passage }: Stream, bytes: Buffer): void {
    const inflatedBytes = passage?.follow(bytes) ?? 0;
    if (!passage || !this.#streams.has(passage.id) || (bytes.length === 0 && !ended)) return;
    const data = { id: passage.id, bytes, last: ended, inflatedBytes };
    if (this.#queue.size === 0 && this.#send(data)) return;
    // Copied, or it would hold on to the whole read that it came in.
    this.#queue.add({ ...data, bytes: Buffer.from(data.bytes) });
  }

  /** The client has taken this much more of the reply. */
  replySent({ passage }: Stream, bytes: number): void {
    if (!passage || !this.#streams.has(passage.id)) return;
    passage.sentBytes += bytes;
    if (passage.sentBytes < WINDOW_LOT_BYTES) return;
    this.#writer.windowUpdate(passage.id, passage.sentBytes);
    passage.sentBytes = 0;
  }

  /** Cancels the call, unless grpc-js has finished with it. */
  cancel({ passage }: Stream): void {
    if (passage && this.#streams.has(passage.id)) this.#forget(passage.id, true);
  }

  #createReader(): FrameReader {
    const front = this.#front;
    const onReply = (send: (stream: Stream, bytes: Buffer, last: boolean) => void) => (frame: Frame) => {
      const stream = this.#streams.get(frame.streamId);
      if (!stream) return;
      const last = (frame.flags & h2.END_STREAM) !== 0;
      stream.passage?.answered();
      if (last) this.#forget(frame.streamId, !stream.passage?.requestEnded);
      send(stream, frame.bytes.subarray(frame.start, frame.end), last);
    };
    const onData = onReply(front.replyData);
    const sink = {
      onHeaders: onReply((stream, block, last) =>
        front.replyHeaders(
          stream,
          block[0] === NO_TABLE ? block : Buffer.concat([Buffer.of(NO_TABLE), block]),
          last,
        ),
      ),
      onData: (frame: Frame) => {
        this.#countReceived(frame.length);
        onData(frame);
      },
      onReset: (id: number, code: number) => {
        const stream = this.#streams.get(id);
        if (stream) this.#abort(id, stream, code);
      },
      onWindowUpdate: (id: number, increment: number) => {
        const stream = this.#streams.get(id);
        if (id === 0) this.#sendWindow += increment;
        else if (stream?.passage) {
          stream.passage.sendWindow += increment;
          front.widen(stream, increment);
        }
        this.#sendQueue();
      },
      onSettings: () => this.#writer.settings([], h2.ACK),
      onPing: (payload: Buffer, isAck: boolean) => isAck || this.#writer.frame(h2.PING, h2.ACK, 0, payload),
      onGoAway: (lastId: number) => this.#abortAfter(lastId, h2.REFUSED_STREAM),
    };
    return new FrameReader(sink, this.#path, 'server');
  }

  #countReceived(bytes: number): void {
    this.#receivedBytes += bytes;
    if (this.#receivedBytes < h2.MAX_WINDOW / 2) return;
    this.#writer.windowUpdate(0, this.#receivedBytes);
    this.#receivedBytes = 0;
  }

  /** Sends what there is room for, and returns whether that was all. */
  #send(data: QueuedData): boolean {
    const passage = this.#streams.get(data.id)?.passage;
    if (!passage) return true;
    if (data.inflatedBytes > 0 && !this.#reserveInflation(passage, data.inflatedBytes)) return false;
    data.inflatedBytes = 0;
    do {
      const count = Math.min(data.bytes.length, this.#sendWindow, passage.sendWindow, h2.MAX_FRAME_BYTES);
      if (count === 0 && data.bytes.length > 0) return false;
      passage.requestEnded = data.last && count === data.bytes.length;
      this.#writer.frame(
        h2.DATA,
        passage.requestEnded ? h2.END_STREAM : 0,
        data.id,
        data.bytes.subarray(0, count),
      );
      this.#sendWindow -= count;
      passage.sendWindow -= count;
      data.bytes = data.bytes.subarray(count);
    } while (data.bytes.length > 0);
    return true;
  }

  #sendQueue(): void {
    for (const data of this.#queue) {
      if (!this.#send(data)) return;
      this.#queue.delete(data);
    }
  }

  #reserveInflation(passage: Passage, bytes: number): boolean {
    const release = this.#path.budget.reserve(bytes);
    if (release) {
      const lapse = setTimeout(release, INFLATION_MS).unref();
      passage.endInflation = () => {
        clearTimeout(lapse);
        release();
      };
    } else {
      clearTimeout(this.#retry);
      this.#retry = setTimeout(() => this.#sendQueue(), INFLATION_RETRY_MS);
    }
    return release !== undefined;
  }

  /** `stillOpen`: as grpc-js sees it. */
  #forget(id: number, stillOpen: boolean): void {
    const wasSent = this.#streams.get(id)?.passage?.requestEnded;
    this.#streams.delete(id);
    if (stillOpen) {
      this.#resets++;
      this.#writer.reset(id, h2.CANCEL);
    }
    if (!wasSent) {
      for (const data of this.#queue) if (data.id === id) this.#queue.delete(data);
      this.#sendQueue();
    }
    if (this.#retired) this.retire();
  }

  #abort(id: number, stream: Stream, code: number): void {
    this.#forget(id, false);
    this.#front.abort(stream, code);
  }

  /** The session is ending, and will not answer the streams after this one. */
  #abortAfter(lastId: number, code: number): void {
    for (const [id, stream] of this.#streams) if (id > lastId) this.#abort(id, stream, code);
    this.retire();
    this.#front.review();
  }
}
