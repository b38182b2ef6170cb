import { COMPRESSION_ERROR, ConnectionError } from './frames.js';
import { decodeHuffman } from './huffman.js';

export type Field = readonly [name: string, value: string];

/** RFC 7541, appendix A, from index 1. */
const STATIC_TABLE = `:authority :method=GET :method=POST :path=/ :path=/index.html :scheme=http :scheme=https
  :status=200 :status=204 :status=206 :status=304 :status=400 :status=404 :status=500 accept-charset
  accept-encoding=gzip, deflate accept-language accept-ranges accept access-control-allow-origin age allow
  authorization cache-control content-disposition content-encoding content-language content-length
  content-location content-range content-type cookie date etag expect expires from host if-match
  if-modified-since if-none-match if-range if-unmodified-since last-modified link location max-forwards
  proxy-authenticate proxy-authorization range referer refresh retry-after server set-cookie
  strict-transport-security transfer-encoding user-agent vary via www-authenticate`
  .split(/(?<!,)\s+/)
  .map((entry): Field => {
    const [name = '', value = ''] = entry.split('=');
    return [name, value];
  });

const MAX_TABLE_BYTES = 4096;
const NO_BLOCK = Buffer.alloc(0);

export const sizeOf = (field: Field) => field[0].length + field[1].length + 32;
const broken = (problem: string) => new ConnectionError(COMPRESSION_ERROR, problem);

/** Decodes the header blocks of one connection, in order. */
export class HpackDecoder {
  /** Whether the last block altered the table. If not, the same bytes would mean the same again. */
  tableChanged = false;
  /** Oldest first. */
  readonly #table: Field[] = [];
  #tableBytes = 0;
  #capacity = MAX_TABLE_BYTES;
  #block: Buffer = NO_BLOCK;
  #at = 0;

  /** Undefined if the fields pass `maxBytes`. The table is kept in step even then. */
  decode(block: Buffer, maxBytes: number): Field[] | undefined {
    const fields: Field[] = [];
    let listBytes = 0;
    this.#block = block;
    this.#at = 0;
    this.tableChanged = false;
    while (this.#at < block.length) {
      const first = block[this.#at] as number;
      if (first >>> 5 === 1) {
        if (listBytes > 0) throw broken('a table size follows a header');
        this.#capacity = this.#integer(5);
        if (this.#capacity > MAX_TABLE_BYTES) throw broken('the table size is too large');
        this.#evict();
        continue;
      }
      const field = first & 0x80 ? this.#entry(this.#integer(7)) : this.#literal((first & 0x40) !== 0);
      listBytes += sizeOf(field);
      if (listBytes <= maxBytes) fields.push(field);
    }
    this.#block = NO_BLOCK;
    return listBytes <= maxBytes ? fields : undefined;
  }

  #entry(index: number): Field {
    const field =
      index <= STATIC_TABLE.length
        ? STATIC_TABLE[index - 1]
        : this.#table[this.#table.length + STATIC_TABLE.length - index];
    if (!field) throw broken('a header index is not in the table');
    return field;
  }

  #literal(remembered: boolean): Field {
    const index = this.#integer(remembered ? 6 : 4);
    const field: Field = [index === 0 ? this.#string() : this.#entry(index)[0], this.#string()];
    if (remembered) {
      this.#table.push(field);
      this.#tableBytes += sizeOf(field);
      this.#evict();
    }
    return field;
  }

  #evict(): void {
    this.tableChanged = true;
    while (this.#tableBytes > this.#capacity) this.#tableBytes -= sizeOf(this.#table.shift() as Field);
  }

  #byte(): number {
    const byte = this.#block[this.#at++];
    if (byte === undefined) throw broken('a header block is cut short');
    return byte;
  }

  #integer(prefixBits: number): number {
    const full = (1 << prefixBits) - 1;
    let value = this.#byte() & full;
    if (value < full) return value;
    for (let shift = 0; shift <= 28; shift += 7) {
      const byte = this.#byte();
      value += (byte & 0x7f) * 2 ** shift;
      if (byte < 0x80) return value;
    }
    throw broken('a number in a header block is too long');
  }

  #string(): string {
    const huffman = (this.#block[this.#at] ?? 0) & 0x80;
    const length = this.#integer(7);
    const start = this.#at;
    this.#at += length;
    if (this.#at > this.#block.length) throw broken('a header block is cut short');
    return huffman
      ? decodeHuffman(this.#block, start, this.#at)
      : this.#block.toString('latin1', start, this.#at);
  }
}

/** Starts a block: the sender keeps no dynamic table. It answers any HEADER_TABLE_SIZE of the peer. */
export const NO_TABLE = 0x20;

/** A string as it stands, without Huffman's code. One character is one byte. */
export function encodeString(text: string): Buffer {
  const length = [Math.min(text.length, 127)];
  for (let rest = text.length - 127; rest >= 0; rest = rest < 128 ? -1 : rest >>> 7)
    length.push(rest < 128 ? rest : (rest & 127) | 128);
  return Buffer.from(String.fromCharCode(...length) + text, 'latin1');
}

/** Literals that touch no table, so the bytes mean the same on every connection. */
export function encodeFields(fields: readonly Field[]): Buffer {
  return Buffer.concat(
    fields.flatMap(([name, value]) => [Buffer.of(0), encodeString(name), encodeString(value)]),
  );
}
