import type { Unreadable } from './format.js';

/**
 * The fields of one record, trimmed. It is split here, and not by a streaming parser, so that a stray
 * quote spoils one line instead of the rest of the file.
 */
export function fieldsOf(record: string, delimiter: string): string[] | Unreadable {
  const pieces = record.split(delimiter);
  if (!record.includes('"')) return pieces.map((piece) => piece.trim());
  const fields: string[] = [];
  let quoted: string[] = [];
  let quotes = 0;
  for (const piece of pieces) {
    if (quoted.length === 0 && !piece.trimStart().startsWith('"')) {
      fields.push(piece.trim());
      continue;
    }
    quoted.push(piece);
    quotes += piece.split('"').length - 1;
    if (quotes % 2 === 1) continue;
    const field = quoted.join(delimiter).trim();
    const content = field.slice(1, -1);
    if (!field.endsWith('"') || content.replaceAll('""', '').includes('"'))
      return { reason: 'text follows a closing quote' };
    fields.push(content.replaceAll('""', '"').trim());
    quoted = [];
  }
  return quoted.length === 0 ? fields : { reason: 'a quote is not closed', unfinished: true };
}
