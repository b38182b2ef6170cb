import type { GrpcFailure } from '../../wire/grpc-status.js';
import { failureOf } from '../grpc/service.js';
import type { FastPath } from './fast-path.js';
import type { Frame } from './frame-reader.js';
import type { FrameWriter } from './frame-writer.js';
import * as h2 from './frames.js';
import { ConnectionError } from './frames.js';
import { type Front, Handover } from './handover.js';
import { OpenStreams } from './open-streams.js';
import { ReceiveWindows } from './receive-windows.js';
import { failureReply, notGrpcReply } from './replies.js';
import { ReplySender } from './reply-sender.js';
import { HEADERS_TOO_LARGE, HeadReader, type RequestHead } from './request-head.js';
import { Resets } from './resets.js';
import { Stream } from './stream.js';

const NO_BYTES = Buffer.alloc(0);

export interface StreamsParts {
  readonly path: FastPath;
  readonly writer: FrameWriter;
  readonly peer: string;
  /** Called when something has changed that no read or write will bring to notice. */
  readonly review: () => void;
}

/** The streams of one connection, each from its headers to its reply. */
export class Streams {
  /** The highest that the peer has opened. */
  lastId = 0;
  /** Cleared by the last GOAWAY. */
  accepting = true;
  /** Set by each answer, for whoever watches for idleness to clear. */
  answered = true;
  readonly open = new OpenStreams();
  readonly #path: FastPath;
  readonly #review: () => void;
  readonly #heads: HeadReader;
  readonly #windows: ReceiveWindows;
  readonly #sender: ReplySender;
  readonly #resets: Resets;
  #handover: Handover | undefined;

  constructor({ path, writer, peer, review }: StreamsParts) {
    this.#path = path;
    this.#review = review;
    this.#heads = new HeadReader({
      guard: path.guard,
      methods: path.grpcServer.methods,
      peer,
      maxBytes: path.limits.headerBytes,
    });
    this.#windows = new ReceiveWindows(writer, path);
    this.#resets = new Resets(writer, path);
    this.#sender = new ReplySender(writer, (stream) => {
      // Tells a client that was answered early to send no more.
      if (!stream.ended) this.#resets.send(stream.id, h2.NO_ERROR);
      this.#close(stream);
    });
  }

  get stalledBytes(): number {
    return this.open.stalledBytes + this.#sender.blockedBytes;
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
    const stream = this.open.byId.get(streamId);
    if (!stream) {
      if (!this.#resets.wasSent(streamId)) throw new ConnectionError(h2.STREAM_CLOSED, 'a stream is reused');
    } else if (stream.ended) this.#fail(streamId, h2.STREAM_CLOSED);
    else if (head.route.to !== 'trailers' || !last) this.#fail(streamId, h2.PROTOCOL_ERROR);
    else this.#end(stream, NO_BYTES);
  }

  onData(frame: Frame): void {
    const stream = this.#find(frame.streamId);
    this.#windows.count(frame);
    if (!stream || stream.ended) {
      if (!this.#resets.wasSent(frame.streamId)) this.#fail(frame.streamId, h2.STREAM_CLOSED);
    } else if (frame.length > stream.receiveWindow) this.#fail(stream.id, h2.FLOW_CONTROL_ERROR);
    else this.#receive(stream, frame);
  }

  onReset(streamId: number): void {
    const stream = this.#find(streamId);
    if (!stream) return;
    this.#close(stream);
    // Envoy cancels whole calls at any rate. Those cost no more than others, and `cancelled` bounds them.
    if (!stream.ended && !stream.passage?.called) this.#resets.countWasted();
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
    this.#sender.resume(this.open.byId);
  }

  /** Resets the streams that hold more than their part, so that a proxy's small calls go on. */
  shed(): void {
    const averageBytes = this.stalledBytes / this.open.byId.size;
    for (const stream of this.open.byId.values()) {
      if (stream.running || stream.countedBytes + this.#sender.blockedBytesOf(stream) < averageBytes / 2)
        continue;
      this.#abort(stream, h2.ENHANCE_YOUR_CALM);
    }
  }

  /** Calls that are running go on to their end. */
  closeAll(): void {
    for (const stream of this.open.byId.values()) this.#close(stream);
    this.#handover?.retire();
  }

  /** Undefined if it has closed. */
  #find(id: number): Stream | undefined {
    if (id > this.lastId || id % 2 === 0)
      throw new ConnectionError(h2.PROTOCOL_ERROR, 'a stream was never opened');
    return this.open.byId.get(id);
  }

  #begin(id: number, head: RequestHead, last: boolean): void {
    const { limits, reached } = this.#path;
    const { route } = head;
    this.lastId = id;
    if (!this.accepting) this.#resets.send(id, h2.REFUSED_STREAM);
    else if (route.to === 'malformed' || route.to === 'trailers') this.#fail(id, h2.PROTOCOL_ERROR);
    else if (this.open.byId.size >= limits.streams) {
      reached.streams++;
      this.#fail(id, h2.REFUSED_STREAM);
    } else {
      const stream = new Stream(id, head);
      stream.ended = last;
      if (route.to === 'grpc-js' && route.streams) this.#roomyHandover().open(stream, route);
      this.open.add(stream);
      if (route.to === 'refusal') {
        if (route.failure === HEADERS_TOO_LARGE) reached.headerBytes++;
        this.#sender.send(stream, failureReply(route.failure));
      } else if (last) this.#end(stream, NO_BYTES);
    }
  }

  #receive(stream: Stream, frame: Frame): void {
    const { passage, head } = stream;
    const contentBytes = frame.end - frame.start;
    stream.receiveWindow -= frame.length;
    stream.receivedBytes += contentBytes;
    stream.ended = (frame.flags & h2.END_STREAM) !== 0;
    const failure = stream.isGathered ? stream.gather(frame, this.#path) : undefined;
    const forwarded = passage ? frame.bytes.subarray(frame.start, frame.end) : NO_BYTES;
    if (failure) this.#sender.send(stream, failureReply(failure));
    else if (stream.ended) this.#end(stream, forwarded);
    else {
      passage?.handover.forward(stream, forwarded);
      this.#windows.replenish(stream, frame, head.route.to === 'http' ? 0 : contentBytes);
      this.open.recount(stream);
    }
  }

  /** The request is whole. `forwarded` is the last of it, for a stream that is handed over. */
  #end(stream: Stream, forwarded: Buffer): void {
    const { route, header, contentLength = stream.receivedBytes } = stream.head;
    const message = stream.takeMessage();
    stream.ended = true;
    if (contentLength !== stream.receivedBytes) this.#fail(stream.id, h2.PROTOCOL_ERROR);
    else if (stream.passage) {
      stream.passage.handover.forward(stream, forwarded);
      this.open.recount(stream);
      this.#resets.countCall();
    } else if (route.to === 'http') this.#sender.send(stream, notGrpcReply(header(':method')));
    else if (!(message instanceof Uint8Array)) this.#sender.send(stream, failureReply(message));
    else if (route.to === 'grpc-js') {
      const handover = this.#roomyHandover();
      handover.open(stream, route);
      handover.forward(stream, stream.withPrefix(message));
      this.open.recount(stream);
      this.#resets.countCall();
    } else {
      this.#path.handler(message, header).then(
        (answer) => this.#answer(stream, answer),
        (error) => this.#answer(stream, failureOf(error, this.#path.log)),
      );
      this.open.setRunning(stream, true);
      this.#resets.countCall();
    }
  }

  #answer(stream: Stream, answer: Buffer | GrpcFailure): void {
    this.open.setRunning(stream, false);
    this.answered = true;
    this.#windows.release(stream);
    if (stream.closed) this.#review();
    else if (answer instanceof Uint8Array) this.#sender.sendMessage(stream, answer);
    else this.#sender.send(stream, failureReply(answer));
  }

  #roomyHandover(): Handover {
    if (this.#handover?.takesMore) return this.#handover;
    this.#handover?.retire();
    const front: Front = {
      replyHeaders: (stream, block, last) => this.#sender.sendHeaders(stream, block, last),
      replyData: (stream, bytes, last) => {
        this.open.recount(stream);
        this.#sender.sendBody(stream, bytes, last ? 'with-body' : 'open');
      },
      widen: (stream, bytes) => stream.ended || this.#windows.widen(stream, bytes),
      abort: (stream, code) => this.#abort(stream, code),
      review: this.#review,
    };
    this.#handover = new Handover(this.#path, front);
    return this.#handover;
  }

  #close(stream: Stream): void {
    this.open.delete(stream);
    this.#sender.forget(stream);
    stream.passage?.handover.cancel(stream);
    if (!stream.running) this.#windows.release(stream);
  }

  /** Resets a stream for a reason of our own. */
  #abort(stream: Stream, code: number): void {
    this.#close(stream);
    this.#resets.send(stream.id, code);
  }

  /** Resets a stream for the peer's fault. */
  #fail(id: number, code: number): void {
    const stream = this.open.byId.get(id);
    if (stream) this.#close(stream);
    this.#resets.send(id, code);
    this.#resets.countWasted();
  }
}
