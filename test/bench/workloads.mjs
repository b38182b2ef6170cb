// What the servers are asked, and the limits that they must hold.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { encodeCall } from '../../dist/wire/call-codec.js';

/** No run reaches it, so every call under load is allowed and counted. */
export const LIMIT = 1_000_000_000;
export const SMALL_LIMIT = 20;
export const WINDOW_MS = 86_400_000;
const DIGITS = 12;

const digits = (number) => String(number).padStart(DIGITS, '0');

const limited = (key, requests, unit = 'day') => ({ key, rate_limit: { unit, requests_per_unit: requests } });

/** How the value of each kind of rule is written. A call's value is twelve digits. */
export const RULE_KINDS = {
  exact: (number) => digits(number),
  prefix: (number) => `${digits(number)}*`,
  suffix: (number) => `*${digits(number)}`,
  infix: (number) => `*${digits(number)}*`,
};

/**
 * Each domain's limits. There are several, because some servers try every limit of a domain on every
 * call. `count` adds that many services of one kind, each with a rule for its users. A new `edition`
 * changes one limit that no call meets.
 */
export function domainsOf({ count = 0, kind = 'exact', edition = 0 } = {}) {
  const service = (_, index) => ({
    key: 'service',
    value: RULE_KINDS[kind](index),
    descriptors: [limited('user', LIMIT)],
  });
  const domains = {
    user: [limited('user', LIMIT)],
    three: ['user', 'tenant', 'route'].map((key) => limited(key, LIMIT)),
    small: [limited('small', SMALL_LIMIT)],
    session: [limited('session', LIMIT, 'second')],
    ...(count > 0 && {
      service: [...Array.from({ length: count }, service), limited('edition', edition + 1)],
    }),
  };
  return Object.entries(domains).map(([domain, descriptors]) => ({ domain, descriptors }));
}

function asYaml({ key, value, rate_limit: limit, descriptors }, indent) {
  const lines = [
    `- key: ${key}`,
    ...(value ? [`  value: "${value}"`] : []),
    ...(limit
      ? ['  rate_limit:', `    unit: ${limit.unit}`, `    requests_per_unit: ${limit.requests_per_unit}`]
      : ['  descriptors:']),
  ];
  return [
    ...lines.map((line) => `${indent}${line}\n`),
    ...(descriptors ?? []).map((each) => asYaml(each, `${indent}    `)),
  ].join('');
}

/** Each file's name and text. */
export function limitFiles(rules) {
  return domainsOf(rules).map(({ domain, descriptors }) => [
    `${domain}.yaml`,
    `domain: ${domain}\ndescriptors:\n${descriptors.map((each) => asYaml(each, '  ')).join('')}`,
  ]);
}

export function writeLimits(folder, rules) {
  mkdirSync(folder, { recursive: true });
  for (const [name, text] of limitFiles(rules)) writeFileSync(join(folder, name), text);
  return folder;
}

/** A framed request. Each descriptor is `{ key: number }`. */
export function bodyOf(descriptors, cost = 0) {
  const entriesOf = (fields) => Object.entries(fields).map(([key, value]) => ({ key, value: digits(value) }));
  const message = encodeCall({
    domain: descriptors.length === 3 ? 'three' : Object.keys(descriptors[0])[0],
    descriptors: descriptors.map((fields) => ({ entries: entriesOf(fields) })),
    cost,
  });
  const prefix = Buffer.alloc(5);
  prefix.writeUInt32BE(message.length, 1);
  return Buffer.concat([prefix, message]);
}

/** In a workload's `shape`, each descriptor is `{ key: how many values it takes }`. */
export function workloadsFor(keys) {
  const many = `${keys.toLocaleString('en')} keys`;
  return {
    hot1: { title: 'one hot key, one descriptor', hot: true, shape: [{ user: 1 }] },
    hot3: {
      title: 'hot keys, three descriptors',
      hot: true,
      shape: [{ user: 1 }, { tenant: 1 }, { route: 1 }],
    },
    many1: { title: `${many}, one descriptor`, shape: [{ user: keys }] },
    many3: { title: `${many}, three descriptors`, shape: [{ user: keys }, { tenant: 1000 }, { route: 10 }] },
  };
}

/** The descriptors of a shape with one value throughout, but for a service, which must have a rule. */
export function withValue(shape, value) {
  return shape.map((fields) =>
    Object.fromEntries(Object.keys(fields).map((key) => [key, key === 'service' ? 0 : value])),
  );
}

/** Gives the shape's requests in turn, always in the same buffer, so that a call allocates nothing. */
export function cycle(shape) {
  const body = bodyOf(withValue(shape, 0));
  let end = 0;
  const slots = shape.flatMap(Object.values).map((count) => {
    end = body.indexOf(digits(0), end) + DIGITS;
    return { end, count };
  });
  let turn = 0;
  return () => {
    // A prime step visits every value, and not in the order in which a store laid them out.
    turn += 7919;
    for (const { end, count } of slots) {
      let value = turn % count;
      for (let at = end - 1; at >= end - DIGITS; at--, value = Math.floor(value / 10))
        body[at] = 48 + (value % 10);
    }
    return body;
  };
}
