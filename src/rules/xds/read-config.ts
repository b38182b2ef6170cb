import protobuf from 'protobufjs';
import { messageOf, TokenwellError } from '../../base/errors.js';
import { decodeStruct } from '../../wire/struct.js';
import { unitFromWire } from '../../wire/units.js';
import type { Position } from '../problem.js';
import type { DescriptorSpec, DomainSpec, LimitSpec, Placed } from '../spec.js';
import { CONFIG_TYPE_URL, type Resource } from './ads-codec.js';

/** ratelimit.config.ratelimit.v3, with the field names of the specs that limit files also become. */
const CONFIG = protobuf
  .parse(`
    syntax = "proto3";
    message Config { string name = 1; string domain = 2; repeated Descriptor descriptors = 3; }
    message Descriptor {
      string key = 1; string value = 2; Limit limit = 3; repeated Descriptor descriptors = 4;
      bool shadowMode = 5; bool detailedMetric = 6; bool quotaMode = 7; optional bytes metadata = 8;
    }
    message Limit {
      int32 unit = 1; uint32 requestsPerUnit = 2; bool unlimited = 3; string name = 4; repeated Named replaces = 5;
    }
    message Named { string name = 1; }
  `)
  .root.lookupType('Config');

interface ConfigMessage {
  readonly name?: string;
  readonly domain?: string;
  readonly descriptors: readonly DescriptorMessage[];
}

interface DescriptorMessage
  extends Partial<Pick<DescriptorSpec, 'key' | 'value' | 'shadowMode' | 'detailedMetric' | 'quotaMode'>> {
  readonly limit?: LimitMessage;
  readonly descriptors: readonly DescriptorMessage[];
  /** A google.protobuf.Struct. */
  readonly metadata?: Uint8Array;
}

interface LimitMessage extends Pick<LimitSpec, 'requestsPerUnit' | 'unlimited' | 'name'> {
  readonly unit?: number;
  readonly replaces: readonly { readonly name?: string }[];
}

/** There are no lines here, so a problem is placed by its resource and its keys. */
const placed = (place: string): Placed => ({ at: () => ({ file: place }) as Position });

function limitOf(
  { unit = 0, requestsPerUnit = 0, replaces, ...rest }: LimitMessage,
  place: string,
): LimitSpec {
  const names = replaces.map(({ name = '' }) => name);
  return { unit: unitFromWire(unit), requestsPerUnit, replaces: names, ...rest, ...placed(place) };
}

function descriptorOf(message: DescriptorMessage, parent: string): DescriptorSpec {
  const { key = '', limit, descriptors, metadata, ...rest } = message;
  const place = `${parent} > ${key}${rest.value ? `=${rest.value}` : ''}`;
  return {
    key,
    limits: limit && [limitOf(limit, place)],
    descriptors: descriptors.map((nested) => descriptorOf(nested, place)),
    metadata: metadata && decodeStruct(metadata),
    ...rest,
    ...placed(place),
  };
}

/** One RateLimitConfig. */
export function readConfig({ typeUrl, value }: Resource, index: number): DomainSpec {
  let place = `resource ${index + 1}`;
  try {
    if (typeUrl !== CONFIG_TYPE_URL) throw new Error(`its type is ${typeUrl}`);
    const config = CONFIG.toObject(CONFIG.decode(value), { arrays: true }) as ConfigMessage;
    if (config.name) place = `resource ${config.name}`;
    const descriptors = config.descriptors.map((message) => descriptorOf(message, place));
    return { domain: config.domain ?? '', descriptors, ...placed(place) };
  } catch (error) {
    throw new TokenwellError('INVALID_CONFIG', `${place} is not a RateLimitConfig: ${messageOf(error)}`);
  }
}
