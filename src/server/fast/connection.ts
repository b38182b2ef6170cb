import type { Duplex } from 'node:stream';
import { FrameReader } from './frame-reader.js';
import { FrameWriter } from './frame-writer.js';
import * as h2 from './frames.js';
import { ConnectionError } from './frames.js';
import { type Shared, Streams } from './streams.js';

const DRAIN_PING = Buffer.from('draining');
/** Time for the peer to read our last words. Closing with its bytes unread would discard them. */
const LINGER_MS = 1000;

/** One client's socket: when it is read, and how it ends. */
export class Connection {
  /** Resolves when the socket has closed and every call that it began has finished. */
  readonly done: Promise<void>;
  readonly #socket: Duplex;
  readonly #shared: Shared;
  readonly #writer = new FrameWriter((batch) => this.#write(batch));
  readonly #streams: Streams;
  readonly #reader: FrameReader;
  #state: 'open' | 'draining' | 'ended' | 'closed' = 'open';
  /** The last stream named in a GOAWAY, which a later one may not raise. */
  #lastAccepted = h2.MAX_STREAM_ID;
  #pausedBy: 'unsentBytes' | 'cancelledCalls' | undefined;
  #idleMs = 0;
  #deadline: NodeJS.Timeout | undefined;
  #resolveDone = () => {};

  constructor(socket: Duplex, shared: Shared) {
    this.#socket = socket;
    this.#shared = shared;
    this.done = new Promise((resolve) => {
      this.#resolveDone = resolve;
    });
    this.#writer.settings([
      [h2.MAX_CONCURRENT_STREAMS, shared.limits.streams],
      [h2.MAX_HEADER_LIST_SIZE, shared.limits.headerBytes],
    ]);
    const streams = new Streams(shared, this.#writer, () => this.#review());
    this.#streams = streams;
    this.#reader = new FrameReader(
      {
        onHeaders: (frame) => streams.onHeaders(frame),
        onData: (frame) => streams.onData(frame),
        onReset: (id) => streams.onReset(id),
        onWindowUpdate: (id, increment) => streams.onWindowUpdate(id, increment),
        onSettings: (initialWindow) => {
          if (initialWindow !== undefined) streams.setInitialWindow(initialWindow);
          this.#writer.settings([], h2.ACK);
        },
        onPing: (payload, isAck) => this.#onPing(payload, isAck),
      },
      shared,
    );
    socket.on('data', (chunk: Buffer) => this.#read(chunk));
    socket.on('drain', () => this.#review());
    socket.on('error', () => socket.destroy());
    socket.on('close', () => {
      this.#state = 'closed';
      clearTimeout(this.#deadline);
      streams.closeAll();
      this.#review();
    });
  }

  /**
   * Asks the peer to leave, and fails none of its calls: the first GOAWAY refuses nothing, and only
   * when a PING has come back behind the calls on their way does the second name the last of them.
   */
  drain(graceMs: number): void {
    if (this.#state !== 'open') return;
    this.#state = 'draining';
    this.#writer.goAway(h2.MAX_STREAM_ID, h2.NO_ERROR);
    this.#writer.frame(h2.PING, 0, 0, DRAIN_PING);
    this.#destroyAfter(graceMs);
  }

  /** Told how long it is since it was last asked. True once no call has been answered for the limit. */
  hasIdled(elapsedMs: number): boolean {
    this.#idleMs = this.#streams.answered ? 0 : this.#idleMs + elapsedMs;
    this.#streams.answered = false;
    return this.#state === 'open' && this.#idleMs >= this.#shared.limits.idleMs;
  }

  destroy(): void {
    this.#socket.destroy();
  }

  #onPing(payload: Buffer, isAck: boolean): void {
    if (!isAck) this.#writer.frame(h2.PING, h2.ACK, 0, payload);
    else if (this.#state === 'draining' && this.#streams.accepting && payload.equals(DRAIN_PING)) {
      this.#streams.accepting = false;
      this.#goAway(h2.NO_ERROR);
    }
  }

  #goAway(code: number, reason?: string): void {
    this.#lastAccepted = Math.min(this.#lastAccepted, this.#streams.lastId);
    this.#writer.goAway(this.#lastAccepted, code, reason);
  }

  #read(chunk: Buffer): void {
    if (this.#state === 'ended' || this.#state === 'closed') return;
    try {
      this.#reader.read(chunk);
      this.#streams.afterRead();
    } catch (error) {
      if (error instanceof ConnectionError) {
        this.#shared.log.debug(`closed a connection to the fast port: ${error.message}`);
        this.#goAway(error.code, error.message);
      } else {
        this.#shared.log.error({ err: error }, 'a connection to the fast port failed unexpectedly');
        this.#goAway(h2.INTERNAL_ERROR);
      }
      this.#end();
      this.#streams.closeAll();
      this.#destroyAfter(LINGER_MS);
    }
    this.#review();
  }

  #write(batch: Buffer): void {
    if (this.#socket.writable) this.#socket.write(batch);
    this.#review();
  }

  /** Acts on whatever has changed. It runs for each read and each write, not for each call. */
  #review(): void {
    const { size, accepting, cancelled } = this.#streams;
    const { limits, reached } = this.#shared;
    if (this.#state === 'closed') {
      if (cancelled === 0) this.#resolveDone();
      return;
    }
    if (this.#state === 'draining' && !accepting && size === 0) this.#end();
    const backedUp = this.#socket.writableNeedDrain && this.#socket.writableLength > limits.unsentBytes;
    const cap = backedUp ? 'unsentBytes' : cancelled >= limits.cancelledCalls ? 'cancelledCalls' : undefined;
    if (cap === this.#pausedBy) return;
    this.#pausedBy = cap;
    if (cap) {
      reached[cap]++;
      this.#socket.pause();
    } else this.#socket.resume();
  }

  #end(): void {
    this.#state = 'ended';
    this.#writer.flush();
    this.#socket.end();
  }

  #destroyAfter(delayMs: number): void {
    clearTimeout(this.#deadline);
    this.#deadline = setTimeout(() => this.destroy(), delayMs);
  }
}
