import { toBytes } from '../base/bytes.js';
import { invalidArgument } from '../base/errors.js';
import type { Call, CallDescriptor, Header, Status, Verdict } from '../model/call.js';
import { MAX_UINT32, UNITS, unitOf } from '../model/limit.js';
import { unitFromWire } from './units.js';
import { resetSeconds } from './verdict-encoder.js';

// ShouldRateLimit in proto3's JSON mapping. Errors name fields but never values, which can be secrets.

const MAX_UINT64 = 2 ** 64;
const NUMBER = /^\d+(\.\d+)?([eE][+-]?\d+)?$/;

const snakeCase = (name: string) => name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);

/** A field goes by either spelling, and null is the same as leaving it out. */
function fieldsAt<Name extends string>(value: unknown, path: string, names: readonly Name[]) {
  if (typeof value !== 'object' || value === null || Array.isArray(value))
    throw invalidArgument(`${path} must be an object`);
  const fields: Partial<Record<Name, unknown>> = {};
  for (const [written, field] of Object.entries(value)) {
    const name = names.find((known) => known === written || snakeCase(known) === written);
    if (!name) throw invalidArgument(`${path} has the unknown field ${JSON.stringify(written.slice(0, 64))}`);
    if (name in fields) throw invalidArgument(`${path} has ${name} twice`);
    fields[name] = field ?? undefined;
  }
  return fields;
}

function textAt(value: unknown = '', path: string): string {
  if (typeof value === 'string') return toBytes(value);
  throw invalidArgument(`${path} must be a string`);
}

function countAt(value: unknown = 0, path: string, max: number): number {
  const count = typeof value === 'string' && NUMBER.test(value) ? Number(value) : value;
  if (typeof count === 'number' && Number.isInteger(count) && count >= 0 && count <= max)
    return Math.min(count, Number.MAX_SAFE_INTEGER);
  throw invalidArgument(`${path} must be a whole number that is not negative and fits its field`);
}

function listAt<Item>(
  value: unknown = [],
  path: string,
  read: (item: unknown, path: string) => Item,
): Item[] {
  if (Array.isArray(value)) return value.map((item, index) => read(item, `${path}[${index}]`));
  throw invalidArgument(`${path} must be a list`);
}

function overrideAt(value: unknown, path: string): CallDescriptor['override'] {
  const { requestsPerUnit, unit = 'UNKNOWN' } = fieldsAt(value, path, ['requestsPerUnit', 'unit']);
  const named = UNITS.find((known) => known.toUpperCase() === unit);
  if (!named && unit !== 'UNKNOWN' && !Number.isInteger(unit))
    throw invalidArgument(`${path}.unit must be one of ${UNITS.join(', ').toUpperCase()}`);
  return {
    requests: countAt(requestsPerUnit, `${path}.requestsPerUnit`, MAX_UINT32),
    unit: named ?? unitFromWire(Number(unit)),
  };
}

function descriptorAt(value: unknown, path: string): CallDescriptor {
  const fields = fieldsAt(value, path, ['entries', 'limit', 'hitsAddend', 'isNegativeHits']);
  const { limit, hitsAddend, isNegativeHits = false } = fields;
  if (typeof isNegativeHits !== 'boolean')
    throw invalidArgument(`${path}.isNegativeHits must be true or false`);
  return {
    entries: listAt(fields.entries, `${path}.entries`, (item, at) => {
      const entry = fieldsAt(item, at, ['key', 'value']);
      return { key: textAt(entry.key, `${at}.key`), value: textAt(entry.value, `${at}.value`) };
    }),
    override: limit === undefined ? undefined : overrideAt(limit, `${path}.limit`),
    cost: hitsAddend === undefined ? undefined : countAt(hitsAddend, `${path}.hitsAddend`, MAX_UINT64),
    refund: isNegativeHits,
  };
}

function parse(body: Uint8Array): unknown {
  try {
    // Replacing bad bytes would merge different callers into one.
    return JSON.parse(new TextDecoder('utf-8', { fatal: true }).decode(body));
  } catch {
    throw invalidArgument('the body is not JSON in UTF-8');
  }
}

export function callFromJson(body: Uint8Array): Call {
  const fields = fieldsAt(parse(body), 'the request', ['domain', 'descriptors', 'hitsAddend']);
  return {
    domain: textAt(fields.domain, 'domain'),
    descriptors: listAt(fields.descriptors, 'descriptors', descriptorAt),
    cost: countAt(fields.hitsAddend, 'hitsAddend', MAX_UINT32),
  };
}

const codeOf = (over: boolean) => (over ? 'OVER_LIMIT' : 'OK');
const unlessEmpty = (headers: readonly Header[] | undefined) => (headers?.length ? headers : undefined);

function statusToJson(status: Status) {
  const { limit, quota } = status;
  return {
    code: codeOf(status.over),
    currentLimit: limit && {
      name: limit.name || undefined,
      requestsPerUnit: limit.requests || undefined,
      unit: unitOf(limit.windowMs)?.toUpperCase(),
    },
    limitRemaining: status.remaining || undefined,
    durationUntilReset: limit && `${resetSeconds(status)}s`,
    quota: quota && { requests: quota.tokens, validUntil: new Date(quota.validUntilMs), id: quota.id },
  };
}

/** Zero values are left out, as the mapping has it. */
export function verdictToJson(verdict: Verdict): string {
  return JSON.stringify({
    overallCode: codeOf(verdict.over),
    statuses: verdict.statuses.map(statusToJson),
    responseHeadersToAdd: unlessEmpty(verdict.responseHeaders),
    requestHeadersToAdd: unlessEmpty(verdict.requestHeaders),
    dynamicMetadata: verdict.metadata,
  });
}
