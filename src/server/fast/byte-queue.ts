const EMPTY = Buffer.alloc(0);

/** Gathers bytes in one piece. What `take` gave out is never written again. */
export class ByteQueue {
  bytes: Buffer = EMPTY;
  start = 0;
  end = 0;
  readonly #minBytes: number;

  /** `minBytes` is the least that it allocates at once. */
  constructor(minBytes = 0) {
    this.#minBytes = minBytes;
  }

  get length(): number {
    return this.end - this.start;
  }

  /** Makes room at the end, and returns where in `bytes` the caller must fill it. */
  extend(count: number, finalBytes = Number.POSITIVE_INFINITY): number {
    if (this.end + count > this.bytes.length) {
      const doubled = Math.min(this.length * 2, finalBytes);
      const grown = Buffer.allocUnsafe(Math.max(this.#minBytes, this.length + count, doubled));
      this.end = this.bytes.copy(grown, 0, this.start, this.end);
      this.start = 0;
      this.bytes = grown;
    }
    this.end += count;
    return this.end - count;
  }

  /** `finalBytes`, where the whole is known, keeps it from growing past that. */
  append(source: Buffer, start: number, end: number, finalBytes?: number): void {
    const at = this.extend(end - start, finalBytes);
    source.copy(this.bytes, at, start, end);
  }

  take(): Buffer {
    const taken = this.bytes.subarray(this.start, this.end);
    this.start = this.end;
    // An idle connection must not keep the largest buffer that it ever needed.
    if (this.bytes.length > this.#minBytes) {
      this.bytes = EMPTY;
      this.start = 0;
      this.end = 0;
    }
    return taken;
  }
}
