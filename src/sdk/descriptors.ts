import { hash } from 'node:crypto';
import { type Bytes, toBytes } from '../base/bytes.js';
import { invalidArgument } from '../base/errors.js';
import { type CallDescriptor, type Entry, MAX_ENTRIES } from '../model/call.js';
import type { Descriptors } from './api.js';

/** One descriptor as the user spelt it: key, value, key, value. */
export type Path = readonly string[];

const MAX_DESCRIPTORS_AT_ONCE = 64;
/** Above any header that Envoy passes by default, so that both reach the same counter. */
const MAX_VALUE_BYTES = 128 * 1024;

function isEntry(item: unknown): boolean {
  if (Array.isArray(item)) return item.length === 2 && typeof item[0] === 'string';
  return (
    typeof item === 'object' &&
    item !== null &&
    'key' in item &&
    'value' in item &&
    Object.keys(item).length === 2
  );
}

function addEntry(path: string[], key: unknown, value: unknown): void {
  if (typeof key !== 'string') throw invalidArgument('the key of an entry must be a string');
  // Leaving the entry out would match another rule, or none.
  if (typeof value !== 'string' && typeof value !== 'number' && typeof value !== 'boolean')
    throw invalidArgument(
      `the value of "${key}" must be a string, number or boolean, not ${value === null ? 'null' : typeof value}`,
    );
  if (path.push(key, String(value)) > 2 * MAX_ENTRIES)
    throw invalidArgument(`a descriptor has more than ${MAX_ENTRIES} entries`);
}

/** With plain loops, since every call on a key that is not known comes this way. */
function pathOf(descriptor: unknown): Path {
  const plain = Object.prototype.toString.call(descriptor) === '[object Object]';
  if (!plain && !Array.isArray(descriptor))
    throw invalidArgument('a descriptor must be a plain object or a list of entries');
  const fields = descriptor as Record<string, unknown>;
  const listed = plain ? fields.entries : descriptor;
  const path: string[] = [];
  if (!Array.isArray(listed)) {
    for (const key of Object.keys(fields)) addEntry(path, key, fields[key]);
    return path;
  }
  for (const entry of listed as unknown[]) {
    if (!isEntry(entry)) throw invalidArgument('an entry must be [key, value] or { key, value }');
    const { key, value } = entry as { key: unknown; value: unknown };
    if (Array.isArray(entry)) addEntry(path, entry[0], entry[1]);
    else addEntry(path, key, value);
  }
  return path;
}

export function pathsOf(descriptors: Descriptors): Path[] {
  if (!Array.isArray(descriptors)) return [pathOf(descriptors)];
  if (descriptors.length === 0) throw invalidArgument('the list of descriptors is empty');
  if (descriptors.every(isEntry)) return [pathOf(descriptors)];
  if (descriptors.length > MAX_DESCRIPTORS_AT_ONCE)
    throw invalidArgument(`more than ${MAX_DESCRIPTORS_AT_ONCE} descriptors were given`);
  return descriptors.map(pathOf);
}

/** One user's huge value must not fail a call that carries other keys. Its ends stay, for wildcards. */
function sendable(text: string): Bytes {
  const bytes = toBytes(text);
  if (bytes.length <= MAX_VALUE_BYTES) return bytes;
  return `${bytes.slice(0, 1024)}${hash('sha256', bytes)}${bytes.slice(-1024)}`;
}

export function descriptorOf(path: Path): CallDescriptor {
  const entries: Entry[] = [];
  for (let index = 0; index < path.length; index += 2)
    entries.push({ key: sendable(path[index] ?? ''), value: sendable(path[index + 1] ?? '') });
  return { entries };
}
