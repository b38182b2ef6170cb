import { CST, Lexer } from 'yaml';

const CLOSED_QUOTE = /^"(?:[^"\\]|\\.)*"$|^'(?:[^']|'')*'$/s;
/** What the lexer adds of its own, and so takes no room in the text. */
const MARKERS: readonly string[] = [CST.DOCUMENT, CST.FLOW_END, CST.SCALAR];

/**
 * The lexemes from `start`, up to the first bracket or quote after it that the lexer cuts short.
 * Returns where that one opens, or undefined at the end of the text.
 */
function* lexUntilCut(text: string, start: number): Generator<string, number | undefined> {
  const lexemes = new Lexer().lex(text.slice(start));
  // It announces a document, which has begun already.
  if (start > 0) lexemes.next();
  /** Those of the outermost open bracket, until it is known to close. */
  const held: string[] = [];
  let [offset, openedAt, depth] = [start, start, 0];
  let inScalar = false;
  for (const lexeme of lexemes) {
    const type: string | null = inScalar ? null : CST.tokenType(lexeme);
    if (depth === 0) openedAt = offset;
    if (inScalar || !MARKERS.includes(lexeme)) offset += lexeme.length;
    inScalar = type === 'scalar';
    const cut = type === 'flow-error-end' || (type?.endsWith('quoted-scalar') && !CLOSED_QUOTE.test(lexeme));
    if (cut && openedAt > start) return openedAt;
    if (type === 'flow-map-start' || type === 'flow-seq-start') depth++;
    else if (type === 'flow-map-end' || type === 'flow-seq-end') depth = Math.max(0, depth - 1);
    else if (type === 'flow-error-end') depth = 0;
    held.push(lexeme);
    if (depth === 0) yield* held.splice(0);
  }
  yield* held;
  return undefined;
}

/**
 * Lets brackets and quotes continue on a line with too little indentation. YAML forbids it, but the
 * parser of envoyproxy/ratelimit does not, so files in use have it. The library has no option for this,
 * but a lexer that starts at the bracket or quote has seen no indentation, and so demands none.
 */
export function* lexLeniently(text: string): Generator<string> {
  for (let start: number | undefined = 0; start !== undefined; ) start = yield* lexUntilCut(text, start);
}
