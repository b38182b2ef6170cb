import { Lexer } from 'yaml';

/** The library has no option for this. Should these go, the files are refused again and a test fails. */
interface LexerInternals {
  indentNext: number;
  parseFlowCollection(): Generator<string, unknown>;
  parseQuotedScalar(): Generator<string, unknown>;
}

/**
 * A lexer that lets brackets and quotes continue on a line with too little indentation. YAML forbids
 * it, but the parser of envoyproxy/ratelimit does not, so files in use have it.
 */
export function createLenientLexer(): Lexer {
  const lexer = new Lexer();
  const internals = lexer as unknown as LexerInternals;
  for (const method of ['parseFlowCollection', 'parseQuotedScalar'] as const) {
    const strict = internals[method];
    internals[method] = function* () {
      const { indentNext } = internals;
      internals.indentNext = 0;
      const next = yield* strict.call(internals);
      internals.indentNext = indentNext;
      return next;
    };
  }
  return lexer;
}
