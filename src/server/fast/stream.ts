import { status } from '@grpc/grpc-js';
import type { GrpcFailure } from '../../wire/grpc-status.js';
import { ByteQueue } from './byte-queue.js';
import type { Frame } from './frame-reader.js';
import { END_STREAM, INITIAL_WINDOW } from './frames.js';
import type { Caps } from './limits.js';
import type { Passage } from './passage.js';
import { PREFIX_BYTES } from './replies.js';
import type { RequestHead } from './request-head.js';

const NOT_ONE_MESSAGE = { code: status.UNIMPLEMENTED, details: 'a unary call carries exactly one message' };

const UNNAMED_COMPRESSION = {
  code: status.INTERNAL,
  details: 'the message is compressed, but grpc-encoding names no method',
};

/** Stands for a stream's own objects in the memory budget. */
const STREAM_BYTES = 512;

/** One request: where it stands, and its message so far. */
export class Stream {
  readonly id: number;
  readonly head: RequestHead;
  /** The client has sent all of it. */
  ended = false;
  /** Its method has been called and has not answered. */
  running = false;
  closed = false;
  receivedBytes = 0;
  receiveWindow = INITIAL_WINDOW;
  /** How far its send window is from the peer's initial one, which can change. */
  sendOffset = 0;
  /** The message's size with its prefix; zero until the prefix has come. */
  expectedBytes = 0;
  /** Set once grpc-js has it. */
  passage: Passage | undefined;
  /** What the memory budget was last told that it holds. */
  countedBytes = 0;
  #compressed = false;
  #message: Buffer | undefined;
  #pieces: ByteQueue | undefined;

  constructor(id: number, head: RequestHead) {
    this.id = id;
    this.head = head;
  }

  /** Its request is one message, which is put together here. */
  get isGathered(): boolean {
    const { route } = this.head;
    return route.to === 'handler' || (route.to === 'grpc-js' && !route.streams);
  }

  /** What is kept for its request, here or in grpc-js. */
  get heldBytes(): number {
    if (this.passage) return this.passage.heldBytes;
    const messageBytes = this.running ? this.expectedBytes : (this.#pieces?.bytes.length ?? 0);
    return STREAM_BYTES + this.head.bytes + messageBytes;
  }

  /** Takes in a DATA frame. Returns why the call must fail, if it must. */
  gather({ bytes, start, end, flags }: Frame, caps: Caps): GrpcFailure | undefined {
    if (flags & END_STREAM && !this.#pieces) {
      const failure = this.#check(bytes, start, end, caps);
      if (!failure && end - start >= PREFIX_BYTES && end - start === this.expectedBytes)
        this.#message = bytes.subarray(start + PREFIX_BYTES, end);
      return failure;
    }
    // Copied, or each small piece would hold on to the whole read that it came in.
    this.#pieces ??= new ByteQueue();
    this.#pieces.append(bytes, start, end, this.expectedBytes || undefined);
    return this.#check(this.#pieces.bytes, this.#pieces.start, this.#pieces.end, caps);
  }

  #check(bytes: Buffer, start: number, end: number, { limits, reached }: Caps): GrpcFailure | undefined {
    if (end - start < PREFIX_BYTES) return undefined;
    this.#compressed = bytes[start] !== 0;
    if (this.#compressed && !('compressed' in this.head.route && this.head.route.compressed))
      return UNNAMED_COMPRESSION;
    const length = bytes.readUInt32BE(start + 1);
    if (length > limits.messageBytes) {
      reached.messageBytes++;
      return { code: status.RESOURCE_EXHAUSTED, details: `the message is over ${limits.messageBytes} bytes` };
    }
    this.expectedBytes = PREFIX_BYTES + length;
    return end - start > this.expectedBytes ? NOT_ONE_MESSAGE : undefined;
  }

  /** The message as it came. */
  withPrefix(message: Buffer): Buffer {
    const prefix = Buffer.of(Number(this.#compressed), 0, 0, 0, 0);
    prefix.writeUInt32BE(message.length, 1);
    return Buffer.concat([prefix, message]);
  }

  /** Once the request has ended: hands over its message, or says why there is none. */
  takeMessage(): Buffer | GrpcFailure {
    const whole = this.expectedBytes > 0 && this.#pieces?.length === this.expectedBytes;
    const message = whole ? this.#pieces?.take().subarray(PREFIX_BYTES) : this.#message;
    this.#message = undefined;
    this.#pieces = undefined;
    return message ?? NOT_ONE_MESSAGE;
  }
}
