import type { Duplex } from 'node:stream';
import { type ClientConnection, destroyAfter, LINGER_MS } from '../grpc/client-connection.js';
import type { FastPath } from './fast-path.js';
import { FrameReader } from './frame-reader.js';
import { FrameWriter } from './frame-writer.js';
import * as h2 from './frames.js';
import { ConnectionError } from './frames.js';
import type { Cap } from './limits.js';
import type { Holder } from './memory-budget.js';
import { Streams } from './streams.js';

const DRAIN_PING = Buffer.from('draining');
const QUIET_PING = Buffer.from('anybody?');
/** How long an idle connection has to leave once asked. */
const IDLE_GRACE_MS = 5000;

/** One client's socket on the fast path: when it is read, and how it ends. */
export class Connection implements ClientConnection, Holder {
  readonly done: Promise<void>;
  readonly #socket: Duplex;
  readonly #path: FastPath;
  readonly #writer = new FrameWriter((batch) => this.#write(batch));
  readonly #streams: Streams;
  readonly #reader: FrameReader;
  #state: 'open' | 'draining' | 'ended' | 'closed' = 'open';
  /** The last stream named in a GOAWAY, which a later one may not raise. */
  #lastAccepted = h2.MAX_STREAM_ID;
  #pausedBy: Cap | undefined;
  #silentMs = 0;
  #unansweredMs = 0;
  #resolveDone = () => {};

  /** `peer` is the client's address, for the calls that are handed over. */
  constructor(socket: Duplex, path: FastPath, peer: string) {
    this.#socket = socket;
    this.#path = path;
    this.done = new Promise((resolve) => {
      this.#resolveDone = resolve;
    });
    this.#writer.settings([
      [h2.MAX_CONCURRENT_STREAMS, path.limits.streams],
      [h2.MAX_HEADER_LIST_SIZE, path.limits.headerBytes],
    ]);
    const streams = new Streams({ path, writer: this.#writer, peer, review: () => this.#review() });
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
        // It concerns streams that a server opens, and we open none.
        onGoAway() {},
      },
      path,
      'client',
    );
    socket.on('data', (chunk: Buffer) => this.#read(chunk));
    socket.on('drain', () => this.#review());
    socket.on('finish', () => destroyAfter(socket, LINGER_MS));
    socket.on('error', () => socket.destroy());
    socket.on('close', () => this.destroy());
  }

  /**
   * The first GOAWAY refuses nothing. Only when a PING has come back behind the calls on their way does
   * the second name the last of them.
   */
  drain(reason: string): void {
    if (this.#state !== 'open') return;
    this.#state = 'draining';
    this.#writer.goAway(h2.MAX_STREAM_ID, h2.NO_ERROR, reason);
    this.#writer.frame(h2.PING, 0, 0, DRAIN_PING);
  }

  /**
   * Told how long it is since it was last told. A quiet peer that answers a PING stays, because a proxy
   * that had to connect again would be late with its next call.
   */
  checkIdleness(elapsedMs: number): void {
    const { limits, reached } = this.#path;
    const { open, answered } = this.#streams;
    this.#streams.answered = false;
    this.#unansweredMs = answered || open.byId.size === open.handedOver ? 0 : this.#unansweredMs + elapsedMs;
    this.#silentMs += elapsedMs;
    const idleMs = Math.max(this.#silentMs, this.#unansweredMs);
    const justIdled = idleMs >= limits.idleMs && idleMs - elapsedMs < limits.idleMs;
    if (justIdled && this.#state !== 'closed') {
      reached.idleMs++;
      this.drain('idle');
      destroyAfter(this.#socket, Math.min(IDLE_GRACE_MS, limits.idleMs));
    } else if (this.#silentMs >= limits.idleMs / 2) this.#writer.frame(h2.PING, 0, 0, QUIET_PING);
  }

  shed(): void {
    const before = this.#stalledBytes();
    this.#streams.shed();
    if (this.#stalledBytes() > before / 2) this.destroy();
    else this.#review();
  }

  destroy(): void {
    this.#state = 'closed';
    this.#socket.destroy();
    this.#streams.closeAll();
    this.#review();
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
    this.#silentMs = 0;
    try {
      this.#reader.read(chunk);
      this.#streams.afterRead();
    } catch (error) {
      if (error instanceof ConnectionError) {
        this.#path.log.debug(`closed a gRPC connection: ${error.message}`);
        this.#goAway(error.code, error.message);
      } else {
        this.#path.log.error({ err: error }, 'a gRPC connection failed unexpectedly');
        this.#goAway(h2.INTERNAL_ERROR);
      }
      this.#end();
      this.#streams.closeAll();
      destroyAfter(this.#socket, LINGER_MS);
    }
    this.#review();
  }

  #write(batch: Buffer): void {
    if (this.#socket.writable) this.#socket.write(batch);
    this.#review();
  }

  #stalledBytes(): number {
    if (this.#state === 'closed') return 0;
    return this.#streams.stalledBytes + this.#reader.heldBytes + this.#socket.writableLength;
  }

  /** Acts on whatever has changed. It runs for each read and each write, not for each call. */
  #review(): void {
    const { open, accepting } = this.#streams;
    const { budget, reached } = this.#path;
    if (this.#state === 'draining' && !accepting && open.byId.size === 0) this.#end();
    if (this.#state === 'closed' && open.cancelled === 0) {
      budget.forget(this);
      this.#resolveDone();
      return;
    }
    budget.update(this, { stalledBytes: this.#stalledBytes(), workingBytes: open.workingBytes });
    const cap = this.#capInForce();
    if (cap === this.#pausedBy) return;
    this.#pausedBy = cap;
    if (cap) {
      reached[cap]++;
      this.#socket.pause();
    } else this.#socket.resume();
  }

  /** Why reading must stop for now, if it must. */
  #capInForce(): Cap | undefined {
    const { limits, budget } = this.#path;
    const { cancelled, workingBytes } = this.#streams.open;
    if (this.#socket.writableNeedDrain && this.#socket.writableLength > limits.unsentBytes)
      return 'unsentBytes';
    if (cancelled >= limits.cancelledCalls) return 'cancelledCalls';
    return workingBytes > 0 && budget.full ? 'heldBytes' : undefined;
  }

  #end(): void {
    this.#state = 'ended';
    this.#writer.flush();
    this.#socket.end();
  }
}
