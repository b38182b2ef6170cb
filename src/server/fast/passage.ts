import { MAX_MESSAGE_BYTES } from '../../model/call.js';
import { INITIAL_WINDOW } from './frames.js';
import type { Handover } from './handover.js';
import { PREFIX_BYTES } from './replies.js';
import type { HandoverRoute } from './request-head.js';

/** Stands for the objects that grpc-js and node:http2 keep for a call. */
const CALL_BYTES = 16 * 1024;
/** The most that DEFLATE can make of one byte. */
const MAX_INFLATION = 1032;

/** A stream on its way through grpc-js. It follows the request's messages, to tell what they hold there. */
export class Passage {
  readonly handover: Handover;
  /** Its number on the session with grpc-js, and how much more that will take of it. */
  readonly id: number;
  sendWindow = INITIAL_WINDOW;
  /** A whole message has come, so the stream has made a call. */
  called = false;
  /** grpc-js has been sent the end of the request. */
  requestEnded = false;
  /** Bytes of the reply that have left, and that grpc-js has not been told of. */
  sentBytes = 0;
  /** Gives back what was set aside to decompress its messages. */
  endInflation: (() => void) | undefined;
  readonly #route: HandoverRoute;
  /** Of the message that is arriving, its prefix included. */
  #arrivedBytes = 0;
  #length = 0;
  #compressed = false;
  #unansweredBytes = 0;

  constructor(handover: Handover, id: number, route: HandoverRoute) {
    this.id = id;
    this.handover = handover;
    this.#route = route;
  }

  /** A service caps the calls that it has taken, such as waiters. Health and reflection cap nothing. */
  get heldBytes(): number {
    const callBytes = this.#route.open || !this.called ? CALL_BYTES : 0;
    return callBytes + this.#route.block.length + this.#arrivedBytes + this.#unansweredBytes;
  }

  /** Notes bytes of the request. Returns the most that the compressed messages which they end can grow to. */
  follow(bytes: Buffer): number {
    let inflatedBytes = 0;
    for (let at = 0; at < bytes.length; ) {
      const inPrefix = this.#arrivedBytes < PREFIX_BYTES;
      if (this.#arrivedBytes === 0) this.#compressed = this.#route.compressed && bytes[at] !== 0;
      else if (inPrefix) this.#length = this.#length * 256 + (bytes[at] as number);
      const count = inPrefix
        ? 1
        : Math.min(bytes.length - at, PREFIX_BYTES + this.#length - this.#arrivedBytes);
      at += count;
      this.#arrivedBytes += count;
      if (this.#arrivedBytes < PREFIX_BYTES + this.#length) continue;
      if (this.#compressed) inflatedBytes += Math.min(MAX_MESSAGE_BYTES, this.#length * MAX_INFLATION);
      // Flow control keeps grpc-js from holding much more than the largest message.
      this.#unansweredBytes = Math.max(this.#unansweredBytes, this.#length);
      this.#arrivedBytes = 0;
      this.#length = 0;
      this.called = true;
    }
    return inflatedBytes;
  }

  /** grpc-js has replied, or has let go of the stream. */
  answered(): void {
    this.#unansweredBytes = 0;
    this.endInflation?.();
    this.endInflation = undefined;
  }
}
