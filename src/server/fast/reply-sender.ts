import type { FrameWriter } from './frame-writer.js';
import * as h2 from './frames.js';
import { ConnectionError } from './frames.js';
import { messageReply, PREFIX_BYTES, type Reply } from './replies.js';
import type { Stream } from './stream.js';

const LAST_HEADERS = h2.END_HEADERS | h2.END_STREAM;
const overflow = () => new ConnectionError(h2.FLOW_CONTROL_ERROR, 'a window is too large');

/** Sends replies as the peer's windows allow, and reports each stream whose reply has all gone. */
export class ReplySender {
  readonly #writer: FrameWriter;
  readonly #onSent: (stream: Stream) => void;
  readonly #blocked = new Map<Stream, { body: Buffer; trailers: Buffer | undefined }>();
  #window = h2.INITIAL_WINDOW;
  #initialWindow = h2.INITIAL_WINDOW;
  #windowsChanged = false;

  constructor(writer: FrameWriter, onSent: (stream: Stream) => void) {
    this.#writer = writer;
    this.#onSent = onSent;
  }

  sendMessage(stream: Stream, message: Buffer): void {
    const bytes = PREFIX_BYTES + message.length;
    if (bytes > this.#room(stream)) this.send(stream, messageReply(message));
    else {
      this.#window -= bytes;
      this.#writer.wholeReply(stream.id, message);
      this.#onSent(stream);
    }
  }

  send(stream: Stream, { headers, body, trailers }: Reply): void {
    this.#writer.frame(h2.HEADERS, body ? h2.END_HEADERS : LAST_HEADERS, stream.id, headers);
    if (body) this.#sendBody(stream, body, trailers);
    else this.#onSent(stream);
  }

  forget(stream: Stream): void {
    if (this.#blocked.size > 0) this.#blocked.delete(stream);
  }

  setInitialWindow(bytes: number): void {
    this.#initialWindow = bytes;
    this.#windowsChanged = true;
  }

  widenConnection(increment: number): void {
    if (increment === 0) throw new ConnectionError(h2.PROTOCOL_ERROR, 'a window grows by nothing');
    this.#window += increment;
    if (this.#window > h2.MAX_WINDOW) throw overflow();
    this.#windowsChanged = true;
  }

  /** False if the window has become larger than the protocol allows. */
  widenStream(stream: Stream, increment: number): boolean {
    stream.sendOffset += increment;
    this.#windowsChanged = true;
    return this.#initialWindow + stream.sendOffset <= h2.MAX_WINDOW;
  }

  /** Once after each read, so that a run of small frames cannot make us walk the streams for each. */
  resume(streams: ReadonlyMap<number, Stream>): void {
    if (!this.#windowsChanged) return;
    this.#windowsChanged = false;
    for (const stream of streams.values()) {
      if (this.#initialWindow + stream.sendOffset > h2.MAX_WINDOW) throw overflow();
      const rest = this.#blocked.get(stream);
      if (rest) this.#sendBody(stream, rest.body, rest.trailers);
    }
  }

  #room(stream: Stream): number {
    return Math.min(this.#window, this.#initialWindow + stream.sendOffset, h2.MAX_FRAME_BYTES);
  }

  #sendBody(stream: Stream, whole: Buffer, trailers: Buffer | undefined): void {
    for (let body = whole; body.length > 0; ) {
      const count = Math.min(body.length, this.#room(stream));
      if (count <= 0) {
        this.#blocked.set(stream, { body, trailers });
        return;
      }
      const flags = count === body.length && !trailers ? h2.END_STREAM : 0;
      this.#writer.frame(h2.DATA, flags, stream.id, body.subarray(0, count));
      this.#window -= count;
      stream.sendOffset -= count;
      body = body.subarray(count);
    }
    if (trailers) this.#writer.frame(h2.HEADERS, LAST_HEADERS, stream.id, trailers);
    this.#onSent(stream);
  }
}
