// Finds the limits in a chart's values, where Envoy's config often sits beside them and has a "domain" too.
import type { Position } from '../../problem.js';
import type { YamlNode } from './parse-yaml.js';

export const MENTIONS_LIMITS = /\b(domain|descriptors)["']?\s*:/;
/** Envoy's own words are `rate_limits`, `rate_limit_service` and `token_bucket`. */
const MENTIONS_A_LIMIT = /\b(rate_limit|requests_per_unit)["']?\s*:/;
const ENVOY_KEYS = [
  'static_resources',
  'dynamic_resources',
  'rate_limit_service',
  'rlqs_server',
  'typed_config',
];
const MENTIONS_ENVOY = new RegExp(`\\b(${ENVOY_KEYS.join('|')})["']?\\s*:`);

export interface Place {
  /** With dots. */
  readonly path: string;
  readonly at: Position;
  /** Whether it has rules, and not just a key that a limit file has too. */
  readonly sure: boolean;
}

export function isEnvoyConfig(text: string): boolean {
  // A rule's metadata may hold any key.
  return MENTIONS_ENVOY.test(text) && !/^(domain|descriptors)\s*:/m.test(text);
}

function* placesIn(node: YamlNode, path: string, at: Position): Generator<Place> {
  if (node.kind === 'scalar') {
    if (MENTIONS_LIMITS.test(node.text) && !isEnvoyConfig(node.text))
      yield { path, at, sure: MENTIONS_A_LIMIT.test(node.text) };
    return;
  }
  const children =
    node.kind === 'list'
      ? node.items.map((value, index) => ({ name: String(index), value, at: value.at }))
      : node.pairs.map(({ key, value }) => ({
          name: key.kind === 'scalar' ? key.text : '',
          value,
          at: key.at,
        }));
  const has = (wanted: string) => children.some(({ name }) => name === wanted);
  if (has('domain') && !ENVOY_KEYS.some(has) && !has('@type')) yield { path, at, sure: has('descriptors') };
  for (const child of children) yield* placesIn(child.value, `${path}.${child.name}`, child.at);
}

/** The likeliest place of something shaped like a limit file. */
export function findLimits(
  values: ReadonlyMap<string, { keyAt: Position; value: YamlNode }>,
): Place | undefined {
  let first: Place | undefined;
  for (const [name, { keyAt, value }] of values) {
    for (const place of placesIn(value, name, keyAt)) {
      if (place.sure) return place;
      first ??= place;
    }
  }
  return first;
}
