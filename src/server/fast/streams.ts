import { status } from '@grpc/grpc-js';
import type { Logger } from '../../telemetry/log.js';
import type { GrpcFailure } from '../../wire/grpc-status.js';
import { failureOf } from '../grpc-service.js';
import type { Frame } from './frame-reader.js';
import type { FrameWriter } from './frame-writer.js';
import * as h2 from './frames.js';
import { ConnectionError } from './frames.js';
import type { Caps } from './limits.js';
import type { Methods } from './methods.js';
import { ReceiveWindows } from './receive-windows.js';
import { failureReply, notGrpcReply } from './replies.js';
import { ReplySender } from './reply-sender.js';
import { HeadReader, type RequestHead } from './request-head.js';
import { Stream } from './stream.js';

const UNKNOWN_METHOD = failureReply({
  code: status.UNIMPLEMENTED,
  details: 'the fast port serves only ShouldRateLimit and the health Check',
});
const HEADERS_TOO_LARGE = failureReply({
  code: status.RESOURCE_EXHAUSTED,
  details: 'the headers are too large',
});

/** What the connections of one listener share. */
export interface Shared extends Caps {
  readonly methods: Methods;
  readonly log: Logger;
}

/** A map that has grown old keeps finished streams alive; see ../stream-tables.ts. */
const RENEW_EVERY_IDS = 512;

/** The streams of one connection, each from its headers to its reply. */
export class Streams {
  /** The highest that the peer has opened. */
  lastId = 0;
  /** Cleared by the last GOAWAY. */
  accepting = true;
  /** Set by each answer, for whoever watches for idleness to clear. */
  answered = true;
  /** Calls that are still running although their streams are gone. */
  cancelled = 0;
  #open = new Map<number, Stream>();
  /** The latest that we reset. Frames already on their way to these are no fault of the peer. */
  readonly #lateFrames = new Set<number>();
  readonly #shared: Shared;
  readonly #writer: FrameWriter;
  readonly #heads: HeadReader;
  readonly #windows: ReceiveWindows;
  readonly #sender: ReplySender;
  readonly #onCancelledDone: () => void;
  #resets = 0;

  constructor(shared: Shared, writer: FrameWriter, onCancelledDone: () => void) {
    this.#shared = shared;
    this.#writer = writer;
    this.#onCancelledDone = onCancelledDone;
    this.#heads = new HeadReader(shared.methods, shared.limits.headerBytes);
    this.#windows = new ReceiveWindows(writer, shared);
    this.#sender = new ReplySender(writer, (stream) => {
      // Tells a client that was answered early to send no more.
      if (!stream.ended) this.#sendReset(stream.id, h2.NO_ERROR);
      this.#close(stream);
    });
  }

  get size(): number {
    return this.#open.size;
  }

  onHeaders({ streamId, flags, bytes, start, end }: Frame): void {
    // Read whatever becomes of the stream, because later blocks depend on this one.
    const head = this.#heads.read(bytes, start, end);
    const last = (flags & h2.END_STREAM) !== 0;
    if (streamId % 2 === 0)
      throw new ConnectionError(h2.PROTOCOL_ERROR, "a client's streams have odd numbers");
    if (streamId > this.lastId) {
      this.#begin(streamId, head, last);
      return;
    }
    const stream = this.#open.get(streamId);
    if (!stream) {
      if (!this.#lateFrames.has(streamId)) throw new ConnectionError(h2.STREAM_CLOSED, 'a stream is reused');
    } else if (stream.ended) this.#fail(streamId, h2.STREAM_CLOSED);
    else if (head.kind !== 'trailers' || !last) this.#fail(streamId, h2.PROTOCOL_ERROR);
    else this.#end(stream);
  }

  onData(frame: Frame): void {
    const stream = this.#find(frame.streamId);
    this.#windows.count(frame);
    if (!stream || stream.ended) {
      if (!this.#lateFrames.has(frame.streamId)) this.#fail(frame.streamId, h2.STREAM_CLOSED);
    } else if (frame.length > stream.receiveWindow) this.#fail(stream.id, h2.FLOW_CONTROL_ERROR);
    else {
      const isGrpc = stream.head.kind === 'grpc';
      stream.receiveWindow -= frame.length;
      stream.receivedBytes += frame.end - frame.start;
      stream.ended = (frame.flags & h2.END_STREAM) !== 0;
      const failure = isGrpc ? stream.gather(frame, this.#shared) : undefined;
      if (failure) this.#sender.send(stream, failureReply(failure));
      else if (stream.ended) this.#end(stream);
      else this.#windows.replenish(stream, frame, isGrpc ? frame.end - frame.start : 0);
    }
  }

  onReset(streamId: number): void {
    const stream = this.#find(streamId);
    if (!stream) return;
    this.#close(stream);
    // Envoy cancels whole calls at any rate. Those cost no more than others, and `cancelled` bounds them.
    if (!stream.ended) this.#countReset();
  }

  onWindowUpdate(streamId: number, increment: number): void {
    const stream = streamId === 0 ? undefined : this.#find(streamId);
    if (streamId === 0) this.#sender.widenConnection(increment);
    else if (stream && increment === 0) this.#fail(streamId, h2.PROTOCOL_ERROR);
    else if (stream && !this.#sender.widenStream(stream, increment))
      this.#fail(streamId, h2.FLOW_CONTROL_ERROR);
  }

  setInitialWindow(bytes: number): void {
    this.#sender.setInitialWindow(bytes);
  }

  afterRead(): void {
    this.#sender.resume(this.#open);
  }

  /** Calls that are running go on to their end. */
  closeAll(): void {
    for (const stream of this.#open.values()) this.#close(stream);
  }

  /** Undefined if it has closed. */
  #find(id: number): Stream | undefined {
    if (id > this.lastId || id % 2 === 0)
      throw new ConnectionError(h2.PROTOCOL_ERROR, 'a stream was never opened');
    return this.#open.get(id);
  }

  #begin(id: number, head: RequestHead, last: boolean): void {
    const { limits, reached } = this.#shared;
    this.lastId = id;
    if (!this.accepting) this.#sendReset(id, h2.REFUSED_STREAM);
    else if (head.kind === 'malformed' || head.kind === 'trailers') this.#fail(id, h2.PROTOCOL_ERROR);
    else if (this.#open.size >= limits.streams) {
      reached.streams++;
      this.#fail(id, h2.REFUSED_STREAM);
    } else {
      const stream = new Stream(id, head);
      stream.ended = last;
      if (id % RENEW_EVERY_IDS === 1) this.#open = new Map(this.#open);
      this.#open.set(id, stream);
      // Answered at once: the client of a streaming method would never end its request.
      if (head.kind === 'oversized') {
        reached.headerBytes++;
        this.#sender.send(stream, HEADERS_TOO_LARGE);
      } else if (head.kind === 'grpc' && !head.method) this.#sender.send(stream, UNKNOWN_METHOD);
      else if (last) this.#end(stream);
    }
  }

  #end(stream: Stream): void {
    const { kind, method, header, contentLength = stream.receivedBytes } = stream.head;
    const message = stream.takeMessage();
    stream.ended = true;
    if (contentLength !== stream.receivedBytes) this.#fail(stream.id, h2.PROTOCOL_ERROR);
    else if (kind !== 'grpc' || !method) this.#sender.send(stream, notGrpcReply(header(':method')));
    else if (!(message instanceof Uint8Array)) this.#sender.send(stream, failureReply(message));
    else {
      method(message, header).then(
        (answer) => this.#answer(stream, answer),
        (error) => this.#answer(stream, failureOf(error, this.#shared.log)),
      );
      stream.running = true;
      if (this.#resets > 0) this.#resets--;
    }
  }

  #answer(stream: Stream, answer: Buffer | GrpcFailure): void {
    stream.running = false;
    this.answered = true;
    this.#windows.release(stream);
    if (stream.closed) {
      this.cancelled--;
      this.#onCancelledDone();
    } else if (answer instanceof Uint8Array) this.#sender.sendMessage(stream, answer);
    else this.#sender.send(stream, failureReply(answer));
  }

  #close(stream: Stream): void {
    stream.closed = true;
    this.#open.delete(stream.id);
    this.#sender.forget(stream);
    if (stream.running) this.cancelled++;
    else this.#windows.release(stream);
  }

  #fail(id: number, code: number): void {
    const stream = this.#open.get(id);
    if (stream) this.#close(stream);
    this.#sendReset(id, code);
    this.#countReset();
  }

  #sendReset(id: number, code: number): void {
    this.#writer.reset(id, code);
    this.#lateFrames.add(id);
    for (const oldest of this.#lateFrames) {
      if (this.#lateFrames.size <= this.#shared.limits.streams) break;
      this.#lateFrames.delete(oldest);
    }
  }

  #countReset(): void {
    if (++this.#resets <= this.#shared.limits.resets) return;
    this.#shared.reached.resets++;
    throw new ConnectionError(h2.ENHANCE_YOUR_CALM, 'too many streams were reset');
  }
}
