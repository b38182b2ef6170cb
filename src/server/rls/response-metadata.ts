import { toText } from '../../base/bytes.js';
import type { Decided } from '../../engine/charge.js';
import type { Call, CallDescriptor, Json, JsonObject } from '../../model/call.js';

function isObject(value: Json | undefined): value is JsonObject {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** The first value wins, at every depth. Neither argument is changed: they belong to rules. */
function merge(first: JsonObject, second: JsonObject): JsonObject {
  const merged = new Map(Object.entries(first));
  for (const [name, value] of Object.entries(second)) {
    const earlier = merged.get(name);
    if (earlier === undefined) merged.set(name, value);
    else if (isObject(earlier) && isObject(value)) merged.set(name, merge(earlier, value));
  }
  return Object.fromEntries(merged);
}

function describe({ entries, override, cost }: CallDescriptor): JsonObject {
  const unit = override?.unit?.toUpperCase() ?? 'UNKNOWN';
  return {
    entries: entries.map(({ key, value }) => toText(`${key}=${value}`)),
    ...(override && { limit: `requests_per_unit:${override.requests} unit:${unit}` }),
    ...(cost !== undefined && { hitsAddend: cost }),
  };
}

/** envoyproxy/ratelimit's dynamic metadata: the request, and the `metadata` of the rules that passed. */
export function metadataFor(call: Call, { statuses, resolved }: Decided): JsonObject {
  const passed = resolved.flatMap(({ rule }, index) =>
    rule?.metadata && !rule.unlimited && !statuses[index]?.over ? [rule.metadata] : [],
  );
  return {
    domain: toText(call.domain),
    descriptors: call.descriptors.map(describe),
    ...(call.cost > 0 && { hitsAddend: call.cost }),
    ...(passed.length > 0 && { metadata: passed.reduce(merge) }),
  };
}
