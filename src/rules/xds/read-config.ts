import protobuf, { type Reader } from 'protobufjs/minimal.js';
import { messageOf, TokenwellError } from '../../base/errors.js';
import { DELIMITED, endOfField, readFields, tag, VARINT } from '../../wire/fields.js';
import { readStruct } from '../../wire/struct.js';
import { unitFromWire } from '../../wire/units.js';
import type { Position } from '../problem.js';
import type { DescriptorSpec, DomainSpec, LimitSpec, Placed } from '../spec.js';
import { CONFIG_TYPE_URL, type Resource } from './ads-codec.js';

// ratelimit.config.ratelimit.v3, read straight into the specs that limit files also become.

type Draft<Spec> = { -readonly [Field in keyof Spec]: Spec[Field] };

/** Read late, because a message's name may come after what is nested in it. */
type Place = () => string;

/** There are no lines here, so a problem is placed by its resource and its keys. */
const placed = (place: Place): Placed => ({ at: () => ({ file: place() }) as Position });

function readReplaced(reader: Reader): string {
  let name = '';
  readFields(reader, endOfField(reader), (next) => {
    if (next !== tag(1, DELIMITED)) return false;
    name = reader.string();
  });
  return name;
}

function readPolicy(reader: Reader, place: Place): LimitSpec {
  const replaces: string[] = [];
  const limit: Draft<LimitSpec> = { requestsPerUnit: 0, replaces, ...placed(place) };
  readFields(reader, endOfField(reader), (next) => {
    if (next === tag(1, VARINT)) limit.unit = unitFromWire(reader.int32());
    else if (next === tag(2, VARINT)) limit.requestsPerUnit = reader.uint32();
    else if (next === tag(3, VARINT)) limit.unlimited = reader.bool();
    else if (next === tag(4, DELIMITED)) limit.name = reader.string();
    else if (next === tag(5, DELIMITED)) replaces.push(readReplaced(reader));
    else return false;
  });
  return limit;
}

function readDescriptor(reader: Reader, parent: Place): DescriptorSpec {
  const descriptors: DescriptorSpec[] = [];
  const place: Place = () => `${parent()} > ${spec.key}${spec.value ? `=${spec.value}` : ''}`;
  const spec: Draft<DescriptorSpec> = { key: '', descriptors, ...placed(place) };
  readFields(reader, endOfField(reader), (next) => {
    if (next === tag(1, DELIMITED)) spec.key = reader.string();
    else if (next === tag(2, DELIMITED)) spec.value = reader.string();
    else if (next === tag(3, DELIMITED)) spec.limits = [readPolicy(reader, place)];
    else if (next === tag(4, DELIMITED)) descriptors.push(readDescriptor(reader, place));
    else if (next === tag(5, VARINT)) spec.shadowMode = reader.bool();
    else if (next === tag(6, VARINT)) spec.detailedMetric = reader.bool();
    else if (next === tag(7, VARINT)) spec.quotaMode = reader.bool();
    else if (next === tag(8, DELIMITED)) spec.metadata = readStruct(reader);
    else return false;
  });
  return spec;
}

/** One RateLimitConfig. */
export function readConfig({ typeUrl, value }: Resource, index: number): DomainSpec {
  const descriptors: DescriptorSpec[] = [];
  let name = '';
  let domain = '';
  const place = () => `resource ${name || index + 1}`;
  try {
    if (typeUrl !== CONFIG_TYPE_URL) throw new Error(`its type is ${typeUrl}`);
    const reader = protobuf.Reader.create(value);
    readFields(reader, value.length, (next) => {
      if (next === tag(1, DELIMITED)) name = reader.string();
      else if (next === tag(2, DELIMITED)) domain = reader.string();
      else if (next === tag(3, DELIMITED)) descriptors.push(readDescriptor(reader, place));
      else return false;
    });
  } catch (error) {
    throw new TokenwellError('INVALID_CONFIG', `${place()} is not a RateLimitConfig: ${messageOf(error)}`);
  }
  return { domain, descriptors, ...placed(place) };
}
