import {
  Composer,
  type CST,
  type Document,
  isAlias,
  isMap,
  isSeq,
  Lexer,
  type ParsedNode,
  Parser,
  type YAMLError,
} from 'yaml';
import { messageOf } from '../../../base/errors.js';
import { type Position, quote, type Report } from '../../problem.js';
import { lexLeniently } from './lenient-lexer.js';
import { tabbedLines, tabsToBlame } from './tabs.js';

/** YAML with its aliases resolved and its scalars still text. */
export type YamlNode = Scalar | List | Mapping;

export interface Scalar {
  readonly kind: 'scalar';
  readonly at: Position;
  readonly text: string;
  /** Neither quoted nor tagged as text, so it may stand for a null, a boolean or a number. */
  readonly plain: boolean;
  /** A `|` block: its lines are the file's lines. */
  readonly literal?: boolean;
}

export interface List {
  readonly kind: 'list';
  readonly at: Position;
  readonly items: readonly YamlNode[];
}

export interface Mapping {
  readonly kind: 'mapping';
  readonly at: Position;
  /** As written, with repeated keys and `<<`. */
  readonly pairs: readonly Pair[];
}

export interface Pair {
  readonly key: YamlNode;
  readonly value: YamlNode;
}

export type Locate = (offset: number) => Position;

const MAX_NESTING = 200;
const MAX_ALIASED_VALUES = 1_000_000;
/** A long scalar weighs as much as one value for each so many characters. */
const CHARACTERS_PER_VALUE = 64;
const TOO_DEEP = `nested more than ${MAX_NESTING} levels deep`;

/** Ends the reading of a file. */
class Refusal extends Error {
  readonly offset: number;

  constructor(offset: number, cause: string) {
    super(cause);
    this.offset = offset;
  }
}

/** What the texts within one file share. */
export interface FileReading {
  readonly report: Report;
  aliasedWeight: number;
}

/** The root of each document that has no syntax error. */
export function parseYaml(text: string, locate: Locate, reading: FileReading): YamlNode[] {
  const resolver = new Resolver(locate, reading);
  const roots: YamlNode[] = [];
  try {
    let documents = compose(text, new Lexer().lex(text));
    if (!documents.every(isSound)) {
      // The strict reading comes first because it places an unclosed bracket or quote better.
      const lenient = compose(text, lexLeniently(text));
      if (lenient.every(isSound)) documents = lenient;
    }
    const tabbed = documents.every(isSound) ? [] : tabbedLines(text);
    for (const document of documents) {
      const tabs = tabsToBlame(tabbed, document.errors);
      // One tab upsets the lines around it, and the library's errors are often about those.
      for (const offset of tabs)
        reading.report.error(locate(offset), 'invalid YAML: a tab as indentation; use spaces');
      let lastLine = 0;
      for (const error of tabs.length > 0 ? [] : document.errors.toSorted((a, b) => a.pos[0] - b.pos[0])) {
        const at = locate(error.pos[0]);
        // Further errors on a line follow from its first.
        if (at.line !== lastLine) reading.report.error(at, `invalid YAML: ${causeOf(error, text, at)}`);
        lastLine = at.line;
      }
      if (isSound(document)) roots.push(resolver.resolve(document.contents, 0, 0));
    }
  } catch (error) {
    reading.report.error(locate(error instanceof Refusal ? error.offset : 0), messageOf(error));
  }
  return roots;
}

function isSound(document: Document): boolean {
  return document.errors.length === 0;
}

/** The library names the rule that was broken; for marks left by pasting, the mark says more. */
function causeOf(error: YAMLError, text: string, at: Position): string {
  const start = error.pos[0] - at.column + 1;
  const [line = ''] = text.slice(start, start + 200).split('\n', 1);
  if (line.startsWith('```')) return 'a Markdown code fence; remove this line';
  if (/(^ *|[:-])\u00a0/.test(line)) return 'a no-break space; use ordinary spaces';
  return error.message.slice(0, 200);
}

function compose(text: string, lexemes: Iterable<string>): Document.Parsed[] {
  // The library's check for repeated keys is quadratic, and so is its lookup of aliases.
  const composer = new Composer({
    schema: 'failsafe',
    resolveKnownTags: false,
    uniqueKeys: false,
    strict: false,
  });
  return [...composer.compose(tokenize(lexemes), true, text.length)];
}

function* tokenize(lexemes: Iterable<string>): Generator<CST.Token> {
  const parser = new Parser();
  for (const lexeme of lexemes) {
    yield* parser.next(lexeme);
    // Beside the collections, the stack holds the document and one scalar.
    if (parser.stack.length > MAX_NESTING + 2) throw new Refusal(parser.offset, TOO_DEEP);
  }
  yield* parser.end();
}

/** Aliases share their anchor's node, so an expansion is measured without being made. */
class Resolver {
  private readonly anchors = new Map<string, { node: YamlNode; weight: number; height: number }>();
  private readonly locate: Locate;
  private readonly reading: FileReading;
  private weight = 0;
  private deepest = 0;

  constructor(locate: Locate, reading: FileReading) {
    this.reading = reading;
    this.locate = locate;
  }

  resolve(source: ParsedNode | null, depth: number, nearOffset: number): YamlNode {
    if (!source) return { kind: 'scalar', at: this.locate(nearOffset), text: '', plain: true };
    const [offset] = source.range;
    if (isAlias(source)) return this.follow(source.source, depth, offset);
    if (depth > MAX_NESTING) throw new Refusal(offset, TOO_DEEP);
    const { weight, deepest } = this;
    this.weight++;
    this.deepest = depth;
    const at = this.locate(offset);
    const child = (item: ParsedNode | null) => this.resolve(item, depth + 1, offset);
    let node: YamlNode;
    if (isMap(source)) {
      const pairs = source.items.map(({ key, value }) => ({ key: child(key), value: child(value) }));
      node = { kind: 'mapping', at, pairs };
    } else if (isSeq(source)) {
      node = { kind: 'list', at, items: source.items.map(child) };
    } else {
      const { source: written = '', type = 'PLAIN', tag = '' } = source;
      const text = tag.endsWith(':binary') ? Buffer.from(written, 'base64').toString() : written;
      const plain = tag ? /:(null|bool|int|float|merge)$/.test(tag) : type === 'PLAIN';
      this.weight += Math.floor(text.length / CHARACTERS_PER_VALUE);
      node = { kind: 'scalar', at, text, plain, literal: type === 'BLOCK_LITERAL' };
    }
    if (source.anchor) {
      this.anchors.set(source.anchor, { node, weight: this.weight - weight, height: this.deepest - depth });
    }
    this.deepest = Math.max(deepest, this.deepest);
    return node;
  }

  private follow(name: string, depth: number, offset: number): YamlNode {
    const anchor = this.anchors.get(name);
    if (!anchor) {
      const cause = `${quote(`*${name}`)} is an alias, but no such anchor ends before it`;
      throw new Refusal(offset, `${cause}; a value that starts with * needs quotes`);
    }
    this.weight += anchor.weight;
    this.reading.aliasedWeight += anchor.weight;
    this.deepest = Math.max(this.deepest, depth + anchor.height);
    if (this.deepest > MAX_NESTING) throw new Refusal(offset, TOO_DEEP);
    if (this.reading.aliasedWeight > MAX_ALIASED_VALUES) {
      throw new Refusal(offset, `aliases expand to more than ${MAX_ALIASED_VALUES} values`);
    }
    return anchor.node;
  }
}

/** Turns offsets into positions. */
export function locator(text: string, file: string): Locate {
  const starts = [0];
  for (let at = text.indexOf('\n'); at >= 0; at = text.indexOf('\n', at + 1)) starts.push(at + 1);
  return (offset) => {
    let low = 0;
    let high = starts.length - 1;
    while (low < high) {
      const middle = (low + high + 1) >> 1;
      if ((starts[middle] ?? 0) <= offset) low = middle;
      else high = middle - 1;
    }
    return { file, line: low + 1, column: offset - (starts[low] ?? 0) + 1 };
  };
}
