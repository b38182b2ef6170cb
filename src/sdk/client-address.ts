import { isIPv4, isIPv6 } from 'node:net';
import ipaddr from 'ipaddr.js';
import { invalidArgument } from '../base/errors.js';
import { warnOfUnknownOptions } from './warnings.js';

export interface ClientAddressOptions {
  /** How many leading bits of an IPv6 address name one client, from 1 to 128. Default 56. */
  readonly ipv6Prefix?: number | undefined;
}

/** What providers commonly give one customer, who can use every address in it. */
const DEFAULT_IPV6_PREFIX = 56;
/** One key for all of them, or each piece of junk would have a budget of its own. */
const UNKNOWN = 'unknown';
/** Above the longest address with brackets, a zone and a port. */
const MAX_HOP_LENGTH = 128;
/** An IPv4 client as a dual-stack socket shows it, and as NAT64 does. */
const HOLDS_IPV4 = ['ipv4Mapped', 'rfc6052'];

function prefixIn(options: ClientAddressOptions | undefined): number {
  if (options === undefined) return DEFAULT_IPV6_PREFIX;
  if (typeof options !== 'object' || options === null)
    throw invalidArgument('options must be an object, such as { ipv6Prefix: 64 }');
  warnOfUnknownOptions('clientAddress', options, ['ipv6Prefix']);
  const { ipv6Prefix = DEFAULT_IPV6_PREFIX } = options;
  if (Number.isInteger(ipv6Prefix) && ipv6Prefix >= 1 && ipv6Prefix <= 128) return ipv6Prefix;
  throw invalidArgument(`ipv6Prefix must be a whole number from 1 to 128, not ${String(ipv6Prefix)}`);
}

/** Without brackets, zone and port. IPv6 without brackets has a port only if it is no address with it. */
function hostOf(hop: string): string {
  const host = (/^\[(.*)\](?::\d+)?$/.exec(hop)?.[1] ?? hop).replace(/%.*/, '');
  return isIPv4(host) || isIPv6(host) ? host : host.replace(/:\d+$/, '');
}

function networkOf(address: ipaddr.IPv6, prefix: number): string {
  const bytes = address.toByteArray();
  if (HOLDS_IPV4.includes(address.range())) return bytes.slice(-4).join('.');
  const kept = bytes.map((byte, index) => byte & (0xff00 >> Math.min(8, Math.max(0, prefix - 8 * index))));
  return ipaddr.fromByteArray(kept).toString();
}

/**
 * One key for one client: an IPv4 address, or the first address of an IPv6 network, so `cidr` rules match
 * it. Of a list it takes the last, since a client can forge the others. Anything else gives "unknown".
 */
export function clientAddress(
  text: string | readonly string[] | null | undefined,
  options?: ClientAddressOptions,
): string {
  const prefix = prefixIn(options);
  const list: unknown = Array.isArray(text) ? text.at(-1) : text;
  if (typeof list !== 'string') return UNKNOWN;
  const hop = list.slice(list.lastIndexOf(',') + 1).trim();
  if (hop.length > MAX_HOP_LENGTH) return UNKNOWN;
  if (isIPv4(hop)) return hop;
  const host = hostOf(hop);
  if (isIPv4(host)) return host;
  return isIPv6(host) && ipaddr.IPv6.isValid(host) ? networkOf(ipaddr.IPv6.parse(host), prefix) : UNKNOWN;
}
