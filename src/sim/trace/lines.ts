import { isUtf8 } from 'node:buffer';
import { pipeline } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { type Bytes, NOT_ASCII, toBytes } from '../../base/bytes.js';

/** Above any line of an access log. The rest of a longer one is dropped, so that memory is bounded. */
export const MAX_LINE_LENGTH = 256 * 1024;

/** Enough to tell every packing and encoding below. */
const HEAD_BYTES = 8;
const GZIP = '1f8b';
const NOT_READ = {
  '504b0304': 'a zip archive or a workbook; unpack it, or save it as CSV',
  '28b52ffd': 'packed with zstd; pipe it in through zstdcat',
  fd377a58: 'packed with xz; pipe it in through xzcat',
  '425a6839': 'packed with bzip2; pipe it in through bzcat',
  fffe0000: 'in UTF-32; save it as UTF-8',
  '0000feff': 'in UTF-32; save it as UTF-8',
};

type Chunks = AsyncIterable<Buffer>;

/** The first bytes, in hexadecimal, and all the chunks again. */
async function peek(chunks: Chunks): Promise<[string, Chunks]> {
  const iterator = chunks[Symbol.asyncIterator]();
  let head = Buffer.alloc(0);
  while (head.length < HEAD_BYTES) {
    const { done, value } = await iterator.next();
    if (done) break;
    head = Buffer.concat([head, value]);
  }
  async function* again() {
    yield head;
    yield* { [Symbol.asyncIterator]: () => iterator };
  }
  return [head.toString('hex', 0, HEAD_BYTES), again()];
}

/** UTF-16 shows in its byte-order mark, or else in the zero half of each ASCII character. */
function utf16Of(head: string): string | undefined {
  if (/^(fffe|(?!00)..00..00)/.test(head)) return 'utf-16le';
  return /^(feff|00(?!00)..00)/.test(head) ? 'utf-16be' : undefined;
}

async function* unpacked(source: Chunks): AsyncGenerator<Bytes> {
  const [head, chunks] = await peek(source);
  if (head.startsWith(GZIP)) {
    // A failure of either part surfaces where the result is read.
    yield* unpacked(pipeline(chunks, createGunzip(), () => {}));
    return;
  }
  const [, advice] = Object.entries(NOT_READ).find(([mark]) => head.startsWith(mark)) ?? [];
  if (advice) throw new Error(`it is ${advice}`);
  const encoding = utf16Of(head);
  const decoder = encoding && new TextDecoder(encoding);
  for await (const chunk of chunks)
    yield decoder ? toBytes(decoder.decode(chunk, { stream: true })) : chunk.toString('latin1');
}

/** What is not UTF-8 is read as Latin-1: replacement characters would merge different callers. */
function textOf(line: Bytes): string {
  if (!NOT_ASCII.test(line)) return line;
  const bytes = Buffer.from(line, 'latin1');
  return isUtf8(bytes) ? bytes.toString().replace(/^\ufeff/, '') : line;
}

/** The lines of a file in any common encoding, gzipped or not, a batch at a time. */
export async function* linesOf(source: Chunks): AsyncGenerator<string[]> {
  let rest = '';
  let endedInReturn = false;
  for await (const chunk of unpacked(source)) {
    if (chunk === '') continue;
    const lines = (endedInReturn && chunk.startsWith('\n') ? chunk.slice(1) : chunk).split(/\r\n?|\n/);
    endedInReturn = chunk.endsWith('\r');
    lines[0] = rest.length > MAX_LINE_LENGTH ? rest : rest + lines[0];
    rest = lines.pop() ?? '';
    yield lines.map(textOf);
  }
  if (rest !== '') yield [textOf(rest)];
}
