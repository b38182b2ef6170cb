import { ByteQueue } from './byte-queue.js';
import type { FrameWriter } from './frame-writer.js';
import * as h2 from './frames.js';
import { ConnectionError } from './frames.js';
import { messageReply, PREFIX_BYTES, type Reply } from './replies.js';
import type { Stream } from './stream.js';

const overflow = () => new ConnectionError(h2.FLOW_CONTROL_ERROR, 'a window is too large');

/** What is left of a reply: bytes that wait for a window, and how it ends, once that is known. */
interface Backlog {
  readonly body: ByteQueue;
  ending: Ending;
}

/** Trailers; or the body's last frame ends the stream; or more will follow. */
type Ending = Buffer | 'with-body' | 'open';

/** Sends replies as the peer's windows allow, and reports each stream whose reply has all gone. */
export class ReplySender {
  /** Kept for replies that wait for a window. */
  blockedBytes = 0;
  readonly #writer: FrameWriter;
  readonly #onSent: (stream: Stream) => void;
  readonly #blocked = new Map<Stream, Backlog>();
  #window = h2.INITIAL_WINDOW;
  #initialWindow = h2.INITIAL_WINDOW;
  #changed: 'nothing' | 'a window' | 'the initial window' = 'nothing';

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
    this.sendHeaders(stream, headers, !body);
    if (body) this.sendBody(stream, body, trailers ?? 'with-body');
  }

  /** The last block of a reply waits behind its body. */
  sendHeaders(stream: Stream, block: Buffer, last: boolean): void {
    const backlog = this.#blocked.get(stream);
    if (backlog) backlog.ending = Buffer.from(block);
    else {
      this.#writer.headers(stream.id, block, last);
      if (last) this.#onSent(stream);
    }
  }

  sendBody(stream: Stream, bytes: Buffer, ending: Ending): void {
    const known = this.#blocked.get(stream);
    const sent = known ? 0 : this.#sendWhatFits(stream, bytes, ending);
    if (!known && sent === bytes.length) return void this.#finish(stream, ending);
    const backlog = known ?? { body: new ByteQueue(), ending };
    this.blockedBytes -= backlog.body.bytes.length;
    backlog.body.append(bytes, sent, bytes.length);
    this.blockedBytes += backlog.body.bytes.length;
    backlog.ending = ending;
    this.#blocked.set(stream, backlog);
  }

  blockedBytesOf(stream: Stream): number {
    return this.#blocked.get(stream)?.body.bytes.length ?? 0;
  }

  forget(stream: Stream): void {
    if (this.#blocked.size === 0) return;
    this.blockedBytes -= this.blockedBytesOf(stream);
    this.#blocked.delete(stream);
  }

  setInitialWindow(bytes: number): void {
    this.#initialWindow = bytes;
    this.#changed = 'the initial window';
  }

  widenConnection(increment: number): void {
    if (increment === 0) throw new ConnectionError(h2.PROTOCOL_ERROR, 'a window grows by nothing');
    this.#window += increment;
    if (this.#window > h2.MAX_WINDOW) throw overflow();
    if (this.#changed === 'nothing') this.#changed = 'a window';
  }

  /** False if the window has become larger than the protocol allows. */
  widenStream(stream: Stream, increment: number): boolean {
    stream.sendOffset += increment;
    if (this.#changed === 'nothing') this.#changed = 'a window';
    return this.#initialWindow + stream.sendOffset <= h2.MAX_WINDOW;
  }

  /** Once after each read, so that a run of small frames cannot make us walk the streams for each. */
  resume(streams: ReadonlyMap<number, Stream>): void {
    const changed = this.#changed;
    if (changed === 'nothing') return;
    this.#changed = 'nothing';
    for (const { sendOffset } of changed === 'the initial window' ? streams.values() : [])
      if (this.#initialWindow + sendOffset > h2.MAX_WINDOW) throw overflow();
    for (const [stream, { body, ending }] of this.#blocked) {
      if (this.#window === 0) return;
      body.start += this.#sendWhatFits(stream, body.bytes.subarray(body.start, body.end), ending);
      if (body.length > 0) continue;
      this.forget(stream);
      this.#finish(stream, ending);
    }
  }

  #room(stream: Stream): number {
    return Math.max(0, Math.min(this.#window, this.#initialWindow + stream.sendOffset, h2.MAX_FRAME_BYTES));
  }

  /** Returns how many bytes that was. */
  #sendWhatFits(stream: Stream, bytes: Buffer, ending: Ending): number {
    let sent = 0;
    do {
      const count = Math.min(bytes.length - sent, this.#room(stream));
      const ends = ending === 'with-body' && sent + count === bytes.length;
      if (count === 0 && !ends) break;
      this.#writer.frame(h2.DATA, ends ? h2.END_STREAM : 0, stream.id, bytes.subarray(sent, sent + count));
      this.#window -= count;
      stream.sendOffset -= count;
      sent += count;
    } while (sent < bytes.length);
    stream.passage?.handover.replySent(stream, sent);
    return sent;
  }

  #finish(stream: Stream, ending: Ending): void {
    if (ending === 'with-body') this.#onSent(stream);
    else if (ending !== 'open') this.sendHeaders(stream, ending, true);
  }
}
