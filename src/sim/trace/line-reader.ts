import type { TraceRequest } from '../replay.js';
import { accessLogFormats } from './access-log.js';
import { csvFormats } from './csv.js';
import { type Format, type FormatOptions, printable, type Read, type Unreadable } from './format.js';
import { MAX_LINE_LENGTH } from './lines.js';

/** The format is chosen on this many lines: enough to see past a title, or a server's start-up messages. */
const SAMPLE_LINES = 2000;
/** Long lines must not make the sample large. */
const MAX_SAMPLE_LENGTH = 4 * 1024 * 1024;
/** A quote that is still open after this many lines was a stray one. */
const MAX_RECORD_LINES = 20;
/** Blank, a comment, or the line that tells a spreadsheet the delimiter. */
const NO_REQUEST = /^\s*(#( |[^,;\t|]*$)|$|sep=.$)/;

export interface UnreadableLine {
  readonly line: number;
  /** Escaped and cut short. */
  readonly text: string;
  readonly reason: string;
}

function isRequest(read: Read): read is TraceRequest {
  return read !== undefined && 'timeMs' in read;
}

/** The format that reads the most lines. */
function formatOf(lines: readonly string[], options: FormatOptions): Format {
  const sample = lines.filter((line) => !NO_REQUEST.test(line) && line.length <= MAX_LINE_LENGTH);
  const count = (format: Format) => sample.filter((line) => isRequest(format.read(line))).length;
  // A log whose lines lack a client is still that log, and should be refused for that reason.
  const logCounts = accessLogFormats({ keyOptional: true }).map(count);
  const tables = csvFormats(sample, options);
  const counts = [...tables.map(count), ...logCounts];
  return [...tables, ...accessLogFormats(options)][counts.indexOf(Math.max(...counts))] as Format;
}

/** What begins at a line, and how many lines it takes. */
function recordAt(lines: readonly string[], index: number, format: Format): [Read, number] {
  let record = lines[index] ?? '';
  if (record.length > MAX_LINE_LENGTH) return [{ reason: 'it is too long' }, 1];
  if (NO_REQUEST.test(record)) return [undefined, 1];
  const alone = format.read(record);
  let read = alone;
  for (let length = 2; read && 'unfinished' in read && length <= MAX_RECORD_LINES; length++) {
    record += `\n${lines[index + length - 1] ?? ''}`;
    read = format.read(record);
    if (isRequest(read)) return [read, length];
  }
  return [alone, 1];
}

/** Turns lines into requests, in the order of the file, and counts those that it cannot read. */
export class LineReader {
  format: Format | undefined;
  requests = 0;
  unreadable = 0;
  firstUnreadable: UnreadableLine | undefined;
  readonly #options: FormatOptions;
  /** Lines that wait for more: the sample, or what may start a record that spans lines. */
  #held: string[] = [];
  #linesDone = 0;
  #sampleLength = 0;

  constructor(options: FormatOptions) {
    this.#options = options;
  }

  read(batch: readonly string[], isLast = false): TraceRequest[] {
    const lines = this.#held.concat(batch);
    this.#held = lines;
    if (!this.format) {
      this.#sampleLength += batch.reduce((sum, line) => sum + line.length, 0);
      if (!isLast && lines.length < SAMPLE_LINES && this.#sampleLength < MAX_SAMPLE_LENGTH) return [];
      this.format = formatOf(lines.slice(0, SAMPLE_LINES), this.#options);
    }
    const requests: TraceRequest[] = [];
    const end = isLast ? lines.length : lines.length - MAX_RECORD_LINES;
    let index = 0;
    while (index < end) {
      const [read, length] = recordAt(lines, index, this.format);
      // A slice of a string keeps all of it in memory, and keys outlive their chunk of the file.
      if (isRequest(read)) requests.push({ ...read, key: Buffer.from(read.key).toString() });
      else if (read) this.#count(read, lines[index] ?? '', this.#linesDone + index + 1);
      index += length;
    }
    this.#held = lines.slice(index);
    this.#linesDone += index;
    this.requests += requests.length;
    return requests;
  }

  #count({ reason }: Unreadable, text: string, line: number): void {
    this.unreadable++;
    this.firstUnreadable ??= { line, text: printable(text), reason };
  }
}
