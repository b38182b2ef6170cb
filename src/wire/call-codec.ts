import protobuf, { type Reader } from 'protobufjs/minimal.js';
import { invalidArgument, messageOf } from '../base/errors.js';
import { type Call, type CallDescriptor, type Entry, MAX_DESCRIPTORS, MAX_ENTRIES } from '../model/call.js';
import {
  beginMessage,
  DELIMITED,
  endOfField,
  readBytes,
  readFields,
  readUint64,
  tag,
  VARINT,
  writeBytes,
} from './fields.js';
import { unitFromWire, unitToWire } from './units.js';

// RateLimitRequest, read field by field: a generated decoder would turn values into text, and would
// build every descriptor of an oversized request before it could be refused.

export function readEntry(reader: Reader): Entry {
  const entry = { key: '', value: '' };
  readFields(reader, endOfField(reader), (next) => {
    if (next === tag(1, DELIMITED)) entry.key = readBytes(reader);
    else if (next === tag(2, DELIMITED)) entry.value = readBytes(reader);
    else return false;
  });
  return entry;
}

function readOverride(reader: Reader): CallDescriptor['override'] {
  let requests = 0;
  let unit = 0;
  readFields(reader, endOfField(reader), (next) => {
    if (next === tag(1, VARINT)) requests = reader.uint32();
    else if (next === tag(2, VARINT)) unit = reader.int32();
    else return false;
  });
  return { requests, unit: unitFromWire(unit) };
}

function readCost(reader: Reader): number {
  let cost = 0;
  readFields(reader, endOfField(reader), (next) => {
    if (next !== tag(1, VARINT)) return false;
    cost = readUint64(reader);
  });
  return cost;
}

function readDescriptor(reader: Reader): CallDescriptor {
  const entries: Entry[] = [];
  let override: CallDescriptor['override'];
  let cost: number | undefined;
  let refund = false;
  readFields(reader, endOfField(reader), (next) => {
    if (next === tag(1, DELIMITED)) entries.push(readEntry(reader));
    else if (next === tag(2, DELIMITED)) override = readOverride(reader);
    else if (next === tag(3, DELIMITED)) cost = readCost(reader);
    else if (next === tag(4, VARINT)) refund = reader.bool();
    else return false;
    if (entries.length > MAX_ENTRIES)
      throw new RangeError(`a descriptor has more than ${MAX_ENTRIES} entries`);
  });
  return { entries, override, cost, refund, bucket: undefined };
}

export function decodeCall(message: Buffer): Call {
  const reader = new protobuf.BufferReader(message);
  const call = { domain: '', descriptors: [] as CallDescriptor[], cost: 0 };
  try {
    readFields(reader, message.length, (next) => {
      if (next === tag(1, DELIMITED)) call.domain = readBytes(reader);
      else if (next === tag(2, DELIMITED)) call.descriptors.push(readDescriptor(reader));
      else if (next === tag(3, VARINT)) call.cost = reader.uint32();
      else return false;
      if (call.descriptors.length > MAX_DESCRIPTORS)
        throw new RangeError(`it has more than ${MAX_DESCRIPTORS} descriptors`);
    });
  } catch (error) {
    throw invalidArgument(`the request cannot be read: ${messageOf(error)}`);
  }
  return call;
}

export function encodeCall(call: Call): Buffer {
  const writer = protobuf.Writer.create();
  writeBytes(writer, 1, call.domain);
  for (const { entries, override, cost, refund } of call.descriptors) {
    beginMessage(writer, 2);
    for (const { key, value } of entries) {
      writeBytes(beginMessage(writer, 1), 1, key);
      writeBytes(writer, 2, value);
      writer.ldelim();
    }
    if (override) {
      beginMessage(writer, 2).uint32(tag(1, VARINT)).uint32(override.requests);
      writer.uint32(tag(2, VARINT)).uint32(unitToWire(override.unit)).ldelim();
    }
    if (cost !== undefined) beginMessage(writer, 3).uint32(tag(1, VARINT)).uint64(cost).ldelim();
    if (refund) writer.uint32(tag(4, VARINT)).bool(true);
    writer.ldelim();
  }
  if (call.cost > 0) writer.uint32(tag(3, VARINT)).uint32(call.cost);
  return writer.finish() as Buffer;
}
