import type { Stream } from './stream.js';

/**
 * A map that has reached V8's old generation leaves there every table that it outgrows, still pointing at
 * the streams of its day. Those then survive young collections, and bring on full ones. A copy is young again.
 */
const RENEW_EVERY_IDS = 512;
/** A larger map is of streams that last, and copying it would cost more than it saves. */
const MAX_RENEWED_SIZE = 2048;

/** The open streams of one connection, and the memory that their requests hold. */
export class OpenStreams {
  /** Of them, those that grpc-js answers. */
  handedOver = 0;
  /** Calls that are still running although their streams are gone. */
  cancelled = 0;
  stalledBytes = 0;
  workingBytes = 0;
  #byId = new Map<number, Stream>();

  get byId(): ReadonlyMap<number, Stream> {
    return this.#byId;
  }

  add(stream: Stream): void {
    if (stream.id % RENEW_EVERY_IDS === 1 && this.#byId.size <= MAX_RENEWED_SIZE)
      this.#byId = new Map(this.#byId);
    this.#byId.set(stream.id, stream);
    if (stream.head.route.to === 'grpc-js') this.handedOver++;
    this.recount(stream);
  }

  delete(stream: Stream): void {
    stream.closed = true;
    this.#byId.delete(stream.id);
    if (stream.head.route.to === 'grpc-js') this.handedOver--;
    if (stream.running) this.cancelled++;
    this.recount(stream);
  }

  setRunning(stream: Stream, running: boolean): void {
    this.#count(stream, 0);
    stream.running = running;
    if (stream.closed) this.cancelled--;
    this.recount(stream);
  }

  /** To be called when what a stream holds has changed. */
  recount(stream: Stream): void {
    this.#count(stream, stream.closed && !stream.running ? 0 : stream.heldBytes);
  }

  #count(stream: Stream, bytes: number): void {
    if (stream.running) this.workingBytes += bytes - stream.countedBytes;
    else this.stalledBytes += bytes - stream.countedBytes;
    stream.countedBytes = bytes;
  }
}
