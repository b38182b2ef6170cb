import calculateSlot from 'cluster-key-slot';
import { type Bytes, toBytes } from '../../base/bytes.js';
import { windowStartMs } from '../../counting/meter.js';
import type { Key } from '../../model/store.js';

/** Raise it with any change to key names or to what the keys hold. */
const LAYOUT_VERSION = 1;
const SLOTS = 16384;
const CRC16_POLYNOMIAL = 0x1021;

const tagsBySlot: string[] = [];
let nextTag = 0;

/** A short hash tag that lands in this slot. */
export function slotTag(slot: number): string {
  while (tagsBySlot[slot % SLOTS] === undefined) {
    const tag = (nextTag++).toString(36);
    tagsBySlot[calculateSlot(tag)] ??= tag;
  }
  return tagsBySlot[slot % SLOTS] ?? '';
}

/** Where one descriptor's state is. */
export interface Placement {
  /** Zero off a Cluster. */
  readonly slot: number;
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
    return { slot: clustered ? calculateSlot(stem) : 0, stem, alias: undefined };
  const alias = `${toBytes(prefix)}${key.alias}${windowStartMs(limit, nowMs) / 1000}`;
  if (!clustered) return { slot: 0, stem, alias };
  // That name decides the slot, whatever braces it holds, and our own keys must follow it there.
  const slot = slotOfBytes(Buffer.from(alias, 'latin1'));
  return { slot, stem: `${prefix}tw${LAYOUT_VERSION}:{${slotTag(slot)}}${key.id}:`, alias };
}

/**
 * Redis hashes what is between the first "{" and the next "}", unless that is nothing. `calculateSlot`
 * goes on to a later "}" in that case, so it cannot be trusted with a caller's braces.
 */
function slotOfBytes(name: Buffer): number {
  const open = name.indexOf('{');
  const close = open < 0 ? -1 : name.indexOf('}', open);
  let crc = 0;
  for (const byte of close > open + 1 ? name.subarray(open + 1, close) : name) {
    crc ^= byte << 8;
    for (let bit = 0; bit < 8; bit++) crc = ((crc << 1) ^ (crc & 0x8000 ? CRC16_POLYNOMIAL : 0)) & 0xffff;
  }
  return crc % SLOTS;
}
