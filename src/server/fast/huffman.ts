import { COMPRESSION_ERROR, ConnectionError } from './frames.js';

/** The length of each byte's code, then of the end mark's (RFC 7541, appendix B). */
const CODE_BITS = [
  13, 23, 28, 28, 28, 28, 28, 28, 28, 24, 30, 28, 28, 30, 28, 28, 28, 28, 28, 28, 28, 28, 30, 28, 28, 28, 28,
  28, 28, 28, 28, 28, 6, 10, 10, 12, 13, 6, 8, 11, 10, 10, 8, 11, 8, 6, 6, 6, 5, 5, 5, 6, 6, 6, 6, 6, 6, 6, 7,
  8, 15, 6, 12, 10, 13, 6, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 8, 7, 8, 13, 19,
  13, 14, 6, 15, 5, 6, 5, 6, 5, 6, 6, 6, 5, 7, 7, 6, 6, 6, 5, 6, 7, 6, 5, 5, 6, 7, 7, 7, 7, 7, 15, 11, 14, 13,
  28, 20, 22, 20, 20, 22, 22, 22, 23, 22, 23, 23, 23, 23, 23, 24, 23, 24, 24, 22, 23, 24, 23, 23, 23, 23, 21,
  22, 23, 22, 23, 23, 24, 22, 21, 20, 22, 22, 23, 23, 21, 23, 22, 22, 24, 21, 22, 23, 23, 21, 21, 22, 21, 23,
  22, 23, 23, 20, 22, 22, 22, 23, 22, 22, 23, 26, 26, 20, 19, 22, 23, 22, 25, 26, 26, 26, 27, 27, 26, 24, 25,
  19, 21, 26, 27, 27, 26, 27, 24, 21, 21, 26, 26, 28, 27, 27, 27, 20, 24, 20, 21, 22, 21, 21, 23, 22, 22, 25,
  25, 24, 24, 26, 23, 26, 27, 26, 26, 27, 27, 27, 27, 27, 28, 27, 27, 27, 27, 27, 26, 30,
];
const END_MARK = 256;
const MIN_BITS = 5;
const MAX_BITS = 30;

// The code is canonical: codes count upwards in order of length and then of symbol, so lengths fix it.
const SYMBOLS: number[] = [];
/** By length: the first code that is longer, padded on the right to MAX_BITS. */
const CEILINGS = new Int32Array(MAX_BITS + 1);
/** By length: added to a code, it gives the symbol's place in SYMBOLS. */
const OFFSETS = new Int32Array(MAX_BITS + 1);
for (let bits = MIN_BITS, code = 0; bits <= MAX_BITS; bits++, code *= 2) {
  OFFSETS[bits] = SYMBOLS.length - code;
  const symbols = CODE_BITS.flatMap((length, symbol) => (length === bits ? [symbol] : []));
  SYMBOLS.push(...symbols);
  code += symbols.length;
  CEILINGS[bits] = code << (MAX_BITS - bits);
}

/** The MAX_BITS bits from a position. Those past the string's end never decide a symbol within it. */
function peek(bytes: Buffer, bit: number): number {
  const at = bit >>> 3;
  let word = 0;
  for (let index = 0; index < 4; index++) word = (word << 8) | (bytes[at + index] ?? 0);
  return ((word << (bit & 7)) | ((bytes[at + 4] ?? 0) >>> (8 - (bit & 7)))) >>> (32 - MAX_BITS);
}

/** One character for each decoded byte. */
export function decodeHuffman(bytes: Buffer, start: number, end: number): string {
  const text = Buffer.allocUnsafe(Math.floor(((end - start) * 8) / MIN_BITS));
  let length = 0;
  for (let bit = start * 8; bit < end * 8; ) {
    const ahead = peek(bytes, bit);
    const bitsLeft = end * 8 - bit;
    let bits = MIN_BITS;
    while (ahead >= (CEILINGS[bits] as number)) bits++;
    if (bits > bitsLeft) {
      if (bitsLeft < 8 && ahead >>> (MAX_BITS - bitsLeft) === (1 << bitsLeft) - 1) break;
      throw new ConnectionError(COMPRESSION_ERROR, 'a Huffman string is badly padded');
    }
    const symbol = SYMBOLS[(ahead >>> (MAX_BITS - bits)) + (OFFSETS[bits] as number)] as number;
    if (symbol === END_MARK)
      throw new ConnectionError(COMPRESSION_ERROR, 'a Huffman string holds its end mark');
    text[length++] = symbol;
    bit += bits;
  }
  return text.toString('latin1', 0, length);
}
