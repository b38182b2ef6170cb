import type { Work } from './slices.js';

const CHUNK_LENGTH = 32 * 1024;
const NEWLINE = 0x0a;

/** A long text, as bytes. They are out of the collector's way, and another process takes them as they are. */
export type Chunks = readonly Uint8Array[];

/** Ends each line with a newline. No line spans two chunks. */
export function* toChunks(lines: Iterable<string>): Work<Chunks> {
  const chunks: Uint8Array[] = [];
  let text = '';
  for (const line of lines) {
    text += `${line}\n`;
    if (text.length >= CHUNK_LENGTH) {
      chunks.push(Buffer.from(text));
      text = '';
    }
    yield;
  }
  return text === '' ? chunks : [...chunks, Buffer.from(text)];
}

export function* jsonLines(items: Iterable<unknown>): Generator<string> {
  for (const item of items) yield JSON.stringify(item);
}

/** Reads back what `jsonLines` wrote, an item at a time. */
export function* parseJsonLines<Item>(chunks: Chunks): Generator<Item> {
  for (const chunk of chunks) {
    const bytes = Buffer.from(chunk.buffer, chunk.byteOffset, chunk.length);
    for (let start = 0, end = 0; start < bytes.length; start = end + 1) {
      end = bytes.indexOf(NEWLINE, start);
      yield JSON.parse(bytes.toString('utf8', start, end));
    }
  }
}
