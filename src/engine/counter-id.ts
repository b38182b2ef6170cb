import { hash } from 'node:crypto';
import type { Bytes } from '../base/bytes.js';
import type { Entry } from '../model/call.js';
import { MAX_ID_LENGTH } from '../model/store.js';
import type { Step } from '../rules/rule.js';

// Ids are stored in Redis and in state files. Changing how they are made needs a new format version.
const UNSAFE = /[^\w.:/@*+-]/;
const EVERY_UNSAFE = new RegExp(UNSAFE, 'g');
const DIGEST_LENGTH = 43;
const MAX_ALIAS_LENGTH = 1024;

function digest(bytes: Bytes): string {
  return hash('sha256', bytes, 'base64url');
}

function escaped(bytes: Bytes): string {
  // A digest stands in for a long value, so that it costs no more to keep than a short one.
  if (bytes.length > MAX_ID_LENGTH) return `#${digest(bytes)}`;
  if (!UNSAFE.test(bytes)) return bytes;
  return bytes.replace(EVERY_UNSAFE, (byte) => `%${byte.charCodeAt(0).toString(16).padStart(2, '0')}`);
}

function bounded(id: string): string {
  return id.length <= MAX_ID_LENGTH ? id : `${id.slice(0, MAX_ID_LENGTH - DIGEST_LENGTH - 1)}^${digest(id)}`;
}

/** `domain|key=value|key~pattern`. Separators are escaped within the parts, so no two descriptors meet. */
export function descriptorId(domain: Bytes, entries: readonly Entry[], steps?: readonly Step[]): string {
  let id = escaped(domain);
  let depth = 0;
  for (const { key, value } of entries) {
    const step = steps?.[depth++];
    id += step?.shared ? `|${escaped(key)}~${escaped(step.value)}` : `|${escaped(key)}=${escaped(value)}`;
  }
  return bounded(id);
}

export function bucketId(domain: Bytes, entries: readonly Entry[]): string {
  return bounded(`!${descriptorId(domain, entries)}`);
}

/** envoyproxy/ratelimit's name for a counter, up to the window's start. Nothing in it is escaped. */
export function referenceAlias(domain: Bytes, entries: readonly Entry[], steps?: readonly Step[]): Bytes {
  const parts = entries.map(
    ({ key, value }, depth) => `${key}_${steps?.[depth]?.shared ? steps[depth].value : value}_`,
  );
  const alias = `${domain}_${parts.join('')}`;
  return alias.length <= MAX_ALIAS_LENGTH ? alias : `${alias.slice(0, MAX_ID_LENGTH)}_${digest(alias)}_`;
}

export function aliasId(alias: Bytes): string {
  return bounded(`&${escaped(alias)}`);
}

/** What clients call a counter. It does not show the values, which can be secrets. */
export function publicId(id: string): string {
  return digest(id).slice(0, 22);
}
