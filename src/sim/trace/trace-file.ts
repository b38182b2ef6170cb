import { open } from 'node:fs/promises';
import { invalidArgument, messageOf, TokenwellError } from '../../base/errors.js';
import type { TraceRequest } from '../replay.js';
import type { FormatOptions } from './format.js';
import { LineReader, type UnreadableLine } from './line-reader.js';
import { linesOf } from './lines.js';
import { REORDER_REQUESTS, TimeOrder } from './time-order.js';

/** With more of its requests played at the wrong time than this, a replay would mislead. */
const MAX_LATE_SHARE = 0.05;

const FAILURES: Record<string, string> = {
  ENOENT: 'there is no such file',
  EISDIR: 'it is a folder',
  EACCES: 'permission is denied',
  Z_BUF_ERROR: 'its gzip data is cut short',
  Z_DATA_ERROR: 'its gzip data is damaged',
};

export interface TraceOptions extends FormatOptions {
  /** Whether to spread the requests of each second over it, when times are whole seconds. Default true. */
  readonly spread?: boolean | undefined;
}

/** How the reading went. */
export interface TraceSummary {
  readonly name: string;
  readonly format: string;
  readonly unreadableLines: number;
  readonly firstUnreadable: UnreadableLine | null;
  /** Too far out of order to be put back, and so played late. */
  readonly lateRequests: number;
  readonly spread: boolean;
}

/** The requests of a CSV file or an access log, in order of time. The path `-` is standard input. */
export class TraceFile implements AsyncIterable<TraceRequest> {
  readonly #path: string;
  readonly #name: string;
  readonly #reader: LineReader;
  readonly #order: TimeOrder;
  #size = 0;
  #bytesRead = 0;

  constructor(path: string, options: TraceOptions = {}) {
    this.#path = path;
    this.#name = path === '-' ? 'standard input' : path;
    this.#reader = new LineReader(options);
    this.#order = new TimeOrder(options);
  }

  /** How many requests there seem to be in all. Unknown for a pipe. */
  get expectedRequests(): number | undefined {
    return (this.#reader.requests * this.#size) / this.#bytesRead || undefined;
  }

  get summary(): TraceSummary {
    return {
      name: this.#name,
      format: this.#reader.format?.description ?? '',
      unreadableLines: this.#reader.unreadable,
      firstUnreadable: this.#reader.firstUnreadable ?? null,
      lateRequests: this.#order.late,
      spread: this.#order.spreads,
    };
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<TraceRequest> {
    try {
      for await (const lines of linesOf(this.#chunks())) yield* this.#accept(lines, false);
    } catch (error) {
      if (error instanceof TokenwellError) throw error;
      throw this.#failure(FAILURES[(error as NodeJS.ErrnoException).code ?? ''] ?? messageOf(error));
    }
    yield* this.#accept([], true);
    if (this.#reader.requests > 0) return;
    const first = this.#reader.firstUnreadable;
    if (!first) throw this.#failure(this.#bytesRead === 0 ? 'it is empty' : 'it holds no requests');
    throw this.#failure(
      `no line is a request. Line ${first.line}: ${first.reason}\n  ${first.text}\n` +
        "A trace is a CSV of time, key and cost, or an access log in the common, combined or Envoy's default format.",
    );
  }

  async *#chunks(): AsyncGenerator<Buffer> {
    const file = this.#path === '-' ? undefined : await open(this.#path);
    this.#size = (await file?.stat())?.size ?? 0;
    for await (const chunk of file?.createReadStream() ?? process.stdin) {
      this.#bytesRead += chunk.length;
      yield chunk;
    }
  }

  #accept(lines: readonly string[], isLast: boolean): TraceRequest[] {
    const due = this.#order.add(this.#reader.read(lines, isLast), isLast);
    if (this.#order.late <= MAX_LATE_SHARE * this.#reader.requests) return due;
    const depth = REORDER_REQUESTS.toLocaleString('en-US');
    throw this.#failure(
      `many of its lines are more than ${depth} lines out of order; sort it by time, oldest first`,
    );
  }

  #failure(cause: string): TokenwellError {
    return invalidArgument(`cannot read ${this.#name}: ${cause}`);
  }
}
