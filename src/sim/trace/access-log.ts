import ipaddr from 'ipaddr.js';
import { type Format, type FormatOptions, NO_KEY, printable } from './format.js';
import { dateMs } from './times.js';

/** The common format, whatever follows it. Apache's `vhost_combined` puts a host and port first. */
const COMMON = /^(?:[^\s:]+:\d+ (?=\S+ \S+ \S+ \[))?(?<client>\S+) \S+ [^[]+ \[(?<time>[^\]]+)\] "/;
/** x-forwarded-for follows the bytes received and sent, the duration and the upstream's time. */
const ENVOY = /^\[(?<time>[^\]]+)\] ".*? \d+ \d+ \d+ (?:\d+|-) "(?<client>[^"]*)"/;

const OWN_NETWORKS = ['private', 'loopback', 'linkLocal', 'uniqueLocal', 'carrierGradeNat'];

/** The last address that is not one of the operator's own proxies. A client can forge those before it. */
function clientAmong(forwardedFor: string): string {
  if (!forwardedFor.includes(',')) return forwardedFor;
  const hops = forwardedFor.split(',').map((hop) => hop.trim());
  const isOutside = (hop: string) =>
    ipaddr.isValid(hop) && !OWN_NETWORKS.includes(ipaddr.process(hop).range());
  return hops.findLast(isOutside) ?? hops[0] ?? '';
}

/** The formats of access logs. Each request costs one, and its key is the client's address. */
export function accessLogFormats({ keyOptional }: FormatOptions): Format[] {
  const format = (name: string, pattern: RegExp, noClient: string): Format => ({
    description: `${name}, keyed by client address`,
    read(line) {
      const { time, client } = pattern.exec(line.trimStart())?.groups ?? {};
      if (time === undefined || client === undefined) return { reason: `it is not a line of ${name}` };
      const timeMs = dateMs(time);
      if (Number.isNaN(timeMs)) return { reason: `"${printable(time)}" is not a time` };
      const key = clientAmong(client) || NO_KEY;
      return key === NO_KEY && !keyOptional ? { reason: noClient } : { timeMs, key, cost: 1 };
    },
  });
  return [
    format('an access log', COMMON, 'it has no client address'),
    format(
      'an Envoy access log',
      ENVOY,
      'it has no x-forwarded-for; Envoy adds the client there with use_remote_address, and --shared needs none',
    ),
  ];
}
