/**
 * A string in which each character is one byte. Envoy sends header values as they came, UTF-8 or
 * not, and decoding them would merge different callers into one.
 */
export type Bytes = string;

export const NOT_ASCII = /[\u0080-\uffff]/;

/** The UTF-8 bytes of a text. A lone surrogate keeps its own three bytes, so no two texts merge. */
export function toBytes(text: string): Bytes {
  if (!NOT_ASCII.test(text)) return text;
  if (text.isWellFormed()) return Buffer.from(text).toString('latin1');
  return Array.from(text, (character) => {
    if (character.isWellFormed()) return toBytes(character);
    const code = character.charCodeAt(0);
    return String.fromCharCode(0xe0 | (code >> 12), 0x80 | ((code >> 6) & 63), 0x80 | (code & 63));
  }).join('');
}

/** For display only: bytes that are not UTF-8 become replacement characters. */
export function toText(bytes: Bytes): string {
  return NOT_ASCII.test(bytes) ? Buffer.from(bytes, 'latin1').toString() : bytes;
}

export function isText(bytes: Bytes): boolean {
  return toBytes(toText(bytes)) === bytes;
}
