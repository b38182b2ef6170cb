import { type Bytes, toBytes, toText } from '../base/bytes.js';
import { invalidArgument } from '../base/errors.js';
import type { Entry } from '../model/call.js';

/**
 * Reads `key=value,key=value`. A backslash makes the `,`, `=` or `\` after it literal; a value may
 * hold `=` as it is. The empty text is a descriptor with no entries.
 */
export function parseDescriptor(text: string): Entry[] {
  if (text === '') return [];
  const entries: Entry[] = [];
  let key: string | undefined;
  let word = '';
  for (const token of [...(text.match(/\\[,=\\]|./gsu) ?? []), ',']) {
    if (token === ',') {
      if (!key) {
        const cause = `entry ${entries.length + 1} of ${JSON.stringify(text)} is not key=value`;
        throw invalidArgument(`${cause}; write a descriptor as k=v,k=v, and a comma in a value as \\,`);
      }
      entries.push({ key: toBytes(key), value: toBytes(word) });
      key = undefined;
      word = '';
    } else if (token === '=' && key === undefined) {
      key = word;
      word = '';
    } else {
      word += token.replace(/^\\(?=.)/, '');
    }
  }
  return entries;
}

/** As `parseDescriptor` reads it. */
export function formatDescriptor(entries: readonly Entry[]): string {
  const spelt = (bytes: Bytes) => toText(bytes).replace(/[,=\\]/g, '\\$&');
  return entries.map(({ key, value }) => `${spelt(key)}=${spelt(value)}`).join(',');
}
