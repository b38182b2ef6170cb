import { isIP, isIPv6 } from 'node:net';
import ipaddr from 'ipaddr.js';

export interface Range {
  /** Four or sixteen. */
  readonly bytes: readonly number[];
  readonly prefixLength: number;
  /** The usual spelling, with no bits set past the prefix. */
  readonly text: string;
  readonly hasHostBits: boolean;
}

const MAPPED_PREFIX_LENGTH = 96;

/** Reads `address/prefix`, or a lone address. An IPv4-mapped range becomes the IPv4 range. */
export function parseRange(text: string): Range | undefined {
  const [, host = '', prefix] = /^([^/%]+)(?:\/(\d{1,3}))?$/.exec(text) ?? [];
  // ipaddr.js alone would take `10.1` and octal parts, which nobody means.
  if (!isIP(host) || !ipaddr.isValid(host)) return undefined;
  let address = ipaddr.parse(host);
  const bits = address.kind() === 'ipv4' ? 32 : 128;
  let prefixLength = prefix === undefined ? bits : Number(prefix);
  if (prefixLength > bits) return undefined;
  if (address instanceof ipaddr.IPv6 && address.isIPv4MappedAddress()) {
    if (prefixLength >= MAPPED_PREFIX_LENGTH) {
      address = address.toIPv4Address();
      prefixLength -= MAPPED_PREFIX_LENGTH;
    }
  }
  const written = address.toByteArray();
  const bytes = written.map((byte, i) => byte & (0xff00 >> Math.min(8, Math.max(0, prefixLength - 8 * i))));
  return {
    bytes,
    prefixLength,
    text: `${ipaddr.fromByteArray(bytes).toString()}/${prefixLength}`,
    hasHostBits: bytes.some((byte, i) => byte !== written[i]),
  };
}

interface Branch<T> {
  zero: Branch<T> | undefined;
  one: Branch<T> | undefined;
  item: T | undefined;
}

function createBranch<T>(): Branch<T> {
  return { zero: undefined, one: undefined, item: undefined };
}

function bitAt(bytes: ArrayLike<number>, index: number): number {
  return ((bytes[index >> 3] ?? 0) >> (7 - (index & 7))) & 1;
}

const DOT = 0x2e;
const ZERO = 0x30;
const MAX_ADDRESS_LENGTH = 64;
const ipv4Bytes = new Uint8Array(4);

/** Fills `ipv4Bytes`. Most calls carry IPv4, and the library's parser allocates. */
function readIpv4(text: string): boolean {
  let count = 0;
  let part = -1;
  for (let i = 0; i <= text.length; i++) {
    const code = i < text.length ? text.charCodeAt(i) : DOT;
    if (code === DOT) {
      if (part < 0 || count === 4) return false;
      ipv4Bytes[count++] = part;
      part = -1;
    } else {
      if (code < ZERO || code > ZERO + 9 || part === 0) return false;
      part = Math.max(part, 0) * 10 + code - ZERO;
      if (part > 255) return false;
    }
  }
  return count === 4;
}

function longestMatch<T>(root: Branch<T>, bytes: ArrayLike<number>): T | undefined {
  let found: T | undefined;
  let branch: Branch<T> | undefined = root;
  for (let index = 0; branch; index++) {
    found = branch.item ?? found;
    branch = bitAt(bytes, index) ? branch.one : branch.zero;
  }
  return found;
}

/** Longest-prefix lookup, in at most one step for each bit of the address. */
export class RangeTree<T> {
  private readonly ipv4 = createBranch<T>();
  private readonly ipv6 = createBranch<T>();

  add({ bytes, prefixLength }: Range, item: T): void {
    let branch = bytes.length === 4 ? this.ipv4 : this.ipv6;
    for (let index = 0; index < prefixLength; index++) {
      const side = bitAt(bytes, index) ? 'one' : 'zero';
      branch[side] ??= createBranch();
      branch = branch[side];
    }
    branch.item = item;
  }

  /** A text that is no address is in no range. */
  find(text: string): T | undefined {
    if (readIpv4(text)) return longestMatch(this.ipv4, ipv4Bytes);
    if (text.length > MAX_ADDRESS_LENGTH || !isIPv6(text)) return undefined;
    let address: ipaddr.IPv6;
    try {
      address = ipaddr.IPv6.parse(text.replace(/%.*/, ''));
    } catch {
      // The text is a caller's; should the two parsers ever disagree, the call must not fail.
      return undefined;
    }
    return address.isIPv4MappedAddress()
      ? longestMatch(this.ipv4, address.toIPv4Address().toByteArray())
      : longestMatch(this.ipv6, address.toByteArray());
  }
}
