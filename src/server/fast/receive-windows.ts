import type { Frame } from './frame-reader.js';
import type { FrameWriter } from './frame-writer.js';
import { INITIAL_WINDOW } from './frames.js';
import type { Caps } from './limits.js';
import type { Stream } from './stream.js';

/** Never the constraint: the streams' own windows bound what is held. */
const CONNECTION_WINDOW = 2 ** 24;
/** Leaves room for padding, and for clients that end a stream only while its window is open. */
const LARGE_BYTES = INITIAL_WINDOW - 1024;

/**
 * Flow control of requests. A message that outgrows its stream's first window is given the rest at
 * once, when others like it leave room. So a client that sends many waits, and is not shed.
 */
export class ReceiveWindows {
  readonly #writer: FrameWriter;
  readonly #caps: Caps;
  readonly #waiting = new Set<Stream>();
  readonly #admitted = new Set<Stream>();
  #admittedBytes = 0;
  #usedBytes = 0;

  constructor(writer: FrameWriter, caps: Caps) {
    this.#writer = writer;
    this.#caps = caps;
    writer.windowUpdate(0, CONNECTION_WINDOW - INITIAL_WINDOW);
  }

  /** Every DATA frame counts against the connection, whatever became of its stream. */
  count(frame: Frame): void {
    this.#usedBytes += frame.length;
    if (this.#usedBytes < CONNECTION_WINDOW / 2) return;
    this.#writer.windowUpdate(0, this.#usedBytes);
    this.#usedBytes = 0;
  }

  /** While a request goes on: gives back what is not held, and asks room for a large message. */
  replenish(stream: Stream, frame: Frame, heldBytes: number): void {
    if (frame.length > heldBytes) this.widen(stream, frame.length - heldBytes);
    if (stream.expectedBytes <= LARGE_BYTES || this.#admitted.has(stream) || this.#waiting.has(stream))
      return;
    this.#waiting.add(stream);
    this.#admit();
    if (this.#waiting.has(stream)) this.#caps.reached.largeMessageBytes++;
  }

  /** The stream's message is held no longer. */
  release(stream: Stream): void {
    if (stream.expectedBytes <= LARGE_BYTES) return;
    this.#waiting.delete(stream);
    if (this.#admitted.delete(stream)) this.#admittedBytes -= stream.expectedBytes;
    this.#admit();
  }

  widen(stream: Stream, bytes: number): void {
    stream.receiveWindow += bytes;
    this.#writer.windowUpdate(stream.id, bytes);
  }

  #admit(): void {
    for (const stream of this.#waiting) {
      const total = this.#admittedBytes + stream.expectedBytes;
      if (this.#admitted.size > 0 && total > this.#caps.limits.largeMessageBytes) return;
      this.#waiting.delete(stream);
      if (stream.ended) continue;
      this.#admitted.add(stream);
      this.#admittedBytes = total;
      this.widen(stream, stream.expectedBytes);
    }
  }
}
