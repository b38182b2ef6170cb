import calculateHashSlot from 'cluster-key-slot';
import { type Bytes, toBytes } from '../../base/bytes.js';
import { windowStartMs } from '../../counting/window.js';
import type { Key } from '../../model/store.js';

/** Raise it with any change to key names or to what the keys hold. */
const LAYOUT_VERSION = 1;
const HASH_SLOTS = 16384;
const CRC16_POLYNOMIAL = 0x1021;

const tagsByHashSlot: string[] = [];
let nextTag = 0;

/** A short hash tag that lands in this hash slot. */
export function hashSlotTag(hashSlot: number): string {
  while (tagsByHashSlot[hashSlot % HASH_SLOTS] === undefined) {
    const tag = (nextTag++).toString(36);
    tagsByHashSlot[calculateHashSlot(tag)] ??= tag;
  }
  return tagsByHashSlot[hashSlot % HASH_SLOTS] ?? '';
}

/** Where one descriptor's state is. */
export interface Placement {
  /** Zero off a Cluster. */
  readonly hashSlot: number;
  /** A counter's or roster's tag completes it. */
  readonly stem: string;
  /** envoyproxy/ratelimit's key for the current window. */
  readonly alias: Bytes | undefined;
}

export function eventChannel(prefix: string, db: number): string {
  return `${prefix}tw${LAYOUT_VERSION}:events:${db}`;
}

/** The id is the hash tag: it holds no braces, and it differs between the keys of a domain. */
export function place(
  key: Key,
  { prefix, clustered, nowMs }: { prefix: string; clustered: boolean; nowMs: number },
): Placement {
  const stem = `${prefix}tw${LAYOUT_VERSION}:{${key.id}}:`;
  const [limit] = key.limits;
  if (key.alias === undefined || !limit)
    return { hashSlot: clustered ? calculateHashSlot(stem) : 0, stem, alias: undefined };
  const alias = `${toBytes(prefix)}${key.alias}${windowStartMs(limit, nowMs) / 1000}`;
  if (!clustered) return { hashSlot: 0, stem, alias };
  // That name decides the hash slot, whatever braces it holds, and our own keys must follow it there.
  const hashSlot = hashSlotOfBytes(Buffer.from(alias, 'latin1'));
  return { hashSlot, stem: `${prefix}tw${LAYOUT_VERSION}:{${hashSlotTag(hashSlot)}}${key.id}:`, alias };
}

/**
 * Redis hashes what is between the first "{" and the next "}", unless that is nothing. `calculateHashSlot`
 * goes on to a later "}" in that case, so it cannot be trusted with a caller's braces.
 */
function hashSlotOfBytes(name: Buffer): number {
  const open = name.indexOf('{');
  const close = open < 0 ? -1 : name.indexOf('}', open);
  let crc = 0;
  for (const byte of close > open + 1 ? name.subarray(open + 1, close) : name) {
    crc ^= byte << 8;
    for (let bit = 0; bit < 8; bit++) crc = ((crc << 1) ^ (crc & 0x8000 ? CRC16_POLYNOMIAL : 0)) & 0xffff;
  }
  return crc % HASH_SLOTS;
}
