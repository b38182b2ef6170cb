import { isUtf8 } from 'node:buffer';
import type { Report } from '../../problem.js';
import { locator } from './parse-yaml.js';

/** A file's text, from UTF-8 or UTF-16. A legacy code page is refused, because it cannot be told. */
export function decodeText(bytes: Buffer, file: string, report: Report): string | undefined {
  const head = bytes.toString('hex', 0, 4);
  const start = { file, line: 1, column: 1 };
  if (/^(fffe0000|0000feff|..000000|000000..)/.test(head)) {
    return report.error(start, 'the file is UTF-32 or binary; save it as UTF-8');
  }
  // With no byte-order mark, the first character of YAML is ASCII, and its zero byte shows the order.
  const littleEndian = /^(fffe|..00)/.test(head);
  if (littleEndian || /^(feff|00)/.test(head)) {
    if (bytes.length % 2 === 0) {
      const text = (littleEndian ? bytes : Buffer.from(bytes).swap16()).toString('utf16le');
      if (text.isWellFormed()) return text;
    }
    return report.error(start, 'the file starts as UTF-16 but is not valid UTF-16; save it as UTF-8');
  }
  const text = bytes.toString();
  if (isUtf8(bytes)) return text;
  const at = locator(text, file)(text.indexOf('\ufffd'));
  return report.error(at, 'the file is not UTF-8 here (a legacy code page, or binary); save it as UTF-8');
}
