import type { Json, JsonObject } from '../../../model/call.js';
import { type Position, quote, type Report } from '../../problem.js';
import type { Placed } from '../../spec.js';
import type { Mapping, Pair, YamlNode } from './parse-yaml.js';
import { isNull, OCTAL, parseBoolean, parseNumber } from './scalars.js';

interface Field {
  readonly keyAt: Position;
  readonly value: YamlNode;
  /** Mappings given earlier under the same key, since the last value that was not one. */
  readonly earlier: Mapping[];
}

export function describeNode(node: YamlNode): string {
  if (isNull(node)) return 'an empty value';
  return node.kind === 'scalar' ? quote(node.text) : `a ${node.kind}`;
}

function isMerge({ key }: Pair): boolean {
  return key.kind === 'scalar' && key.plain && key.text === '<<';
}

/**
 * Typed access to a mapping. A null is an absent field; a field of the wrong type is reported.
 * As in envoyproxy/ratelimit, keys and `<<` apply in the order written and the last one wins.
 */
export class Fields {
  readonly byName = new Map<string, Field>();
  private readonly start: Position;
  private readonly report: Report;
  private damaged = false;

  constructor(mapping: Mapping, report: Report, earlier: readonly Mapping[] = []) {
    this.start = mapping.at;
    this.report = report;
    for (const layer of [...earlier, mapping]) this.apply(layer);
  }

  private apply(mapping: Mapping): void {
    const own = new Map<string, Field>();
    for (const pair of mapping.pairs) {
      const { key, value } = pair;
      if (isMerge(pair)) {
        this.merge(value);
      } else if (key.kind !== 'scalar') {
        this.fail(key.at, `a key must be text, not ${describeNode(key)}`);
      } else {
        if (own.has(key.text)) this.report.warn(key.at, `${quote(key.text)} is repeated; the last one wins`);
        const last = this.byName.get(key.text);
        const earlier = last?.value.kind === 'mapping' ? last.earlier : [];
        if (last?.value.kind === 'mapping') earlier.push(last.value);
        const field = { keyAt: key.at, value, earlier };
        this.byName.set(key.text, field);
        own.set(key.text, field);
      }
    }
    for (const [name, field] of own) {
      if (this.byName.get(name) === field) continue;
      this.report.warn(field.keyAt, `${quote(name)} is overridden by the "<<" after it; put "<<" first`);
    }
  }

  private merge(value: YamlNode): void {
    for (const source of value.kind === 'list' ? value.items.toReversed() : [value]) {
      if (source.kind === 'mapping') this.apply(source);
      else this.fail(source.at, `"<<" takes a mapping or a list of them, not ${describeNode(source)}`);
    }
  }

  fail(at: Position, cause: string): undefined {
    this.damaged = true;
    this.report.error(at, cause);
  }

  /** Ask last, once every field has been read. */
  placed(): Placed {
    const at = (name = '') => this.byName.get(name)?.value.at ?? this.start;
    return { at, damaged: this.damaged };
  }

  node(name: string): YamlNode | undefined {
    const value = this.byName.get(name)?.value;
    return value && !isNull(value) ? value : undefined;
  }

  private mismatch(name: string, expected: string, node: YamlNode): undefined {
    return this.fail(node.at, `"${name}" must be ${expected}, not ${describeNode(node)}`);
  }

  text(name: string): string | undefined {
    const node = this.node(name);
    if (node?.kind !== 'scalar') return node && this.mismatch(name, 'text', node);
    if (node.plain && /^[“”„‘’].*[“”‘’]$/.test(node.text)) {
      this.report.warn(node.at, `the curly quotes in ${node.text} are part of the text; YAML's are " and '`);
    } else if (node.plain && /^\s|\s$/.test(node.text)) {
      this.report.warn(node.at, `the unusual space in ${quote(node.text)} is part of the text`);
    }
    return node.text;
  }

  boolean(name: string): boolean | undefined {
    const node = this.node(name);
    const value = node?.kind === 'scalar' ? parseBoolean(node.text.trim()) : undefined;
    return value ?? (node && this.mismatch(name, 'true or false', node));
  }

  number(name: string): number | undefined {
    const node = this.node(name);
    if (!node) return undefined;
    const text = node.kind === 'scalar' ? node.text.trim() : '';
    if (/^[1-9]\d{0,2}([., ]\d{3})+$/.test(text)) {
      return this.mismatch(name, 'a whole number with no separators', node);
    }
    const value = parseNumber(text);
    if (OCTAL.test(text) && value !== Number(text)) {
      this.report.warn(node.at, `${text} starts with 0, so it is octal: ${value}`);
    }
    return value ?? this.mismatch(name, 'a whole number', node);
  }

  /** A mapping that is given twice, or over a `<<`, adds to the earlier one, as in the reference. */
  mapping(name: string): Fields | undefined {
    const node = this.node(name);
    if (node?.kind !== 'mapping') return node && this.mismatch(name, 'a mapping', node);
    return new Fields(node, this.report, this.byName.get(name)?.earlier);
  }

  /** A list of mappings, each read as soon as it is opened. */
  list<T>(name: string, read: (item: Fields) => T): T[] {
    const node = this.node(name);
    if (node?.kind !== 'list') {
      if (node) this.mismatch(name, 'a list, each item starting with "- "', node);
      return [];
    }
    return node.items.flatMap((item) => {
      if (item.kind === 'mapping') return [read(new Fields(item, this.report))];
      this.fail(item.at, `each item of "${name}" must be a mapping, not ${describeNode(item)}`);
      return [];
    });
  }

  toJson(): JsonObject {
    const convert = (node: YamlNode): Json => {
      if (node.kind === 'mapping') return new Fields(node, this.report).toJson();
      if (node.kind === 'list') return node.items.map(convert);
      if (!node.plain) return node.text;
      return isNull(node) ? null : (parseBoolean(node.text) ?? parseNumber(node.text) ?? node.text);
    };
    return Object.fromEntries([...this.byName].map(([name, { value }]) => [name, convert(value)]));
  }
}
