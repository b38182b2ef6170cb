import protobuf, { type Reader } from 'protobufjs/minimal.js';
import type { Header, JsonObject, Quota, ReportedLimit, Status, Verdict } from '../model/call.js';
import { UNIT_MS } from '../model/limit.js';
import { DELIMITED, endOfField, readFields, readTimeMs, tag, VARINT } from './fields.js';
import { readStruct } from './struct.js';
import { unitFromWire } from './units.js';
import { OVER_LIMIT } from './verdict-encoder.js';

function readLimit(reader: Reader): ReportedLimit {
  const limit = { requests: 0, windowMs: 0, name: '' };
  readFields(reader, endOfField(reader), (next) => {
    if (next === tag(1, VARINT)) limit.requests = reader.uint32();
    else if (next === tag(2, VARINT)) {
      const unit = unitFromWire(reader.int32());
      limit.windowMs = unit ? UNIT_MS[unit] : 0;
    } else if (next === tag(3, DELIMITED)) limit.name = reader.string();
    else return false;
  });
  return limit;
}

function readQuota(reader: Reader): Quota {
  const quota = { tokens: 0, validUntilMs: 0, id: '' };
  readFields(reader, endOfField(reader), (next) => {
    if (next === tag(1, VARINT)) quota.tokens = reader.uint32();
    else if (next === tag(2, DELIMITED)) quota.validUntilMs = readTimeMs(reader);
    else if (next === tag(3, DELIMITED)) quota.id = reader.string();
    else return false;
  });
  return quota;
}

function readStatus(reader: Reader): Status {
  const status: { -readonly [Field in keyof Status]: Status[Field] } = {
    over: false,
    limit: undefined,
    remaining: 0,
    resetMs: 0,
  };
  readFields(reader, endOfField(reader), (next) => {
    if (next === tag(1, VARINT)) status.over = reader.uint32() === OVER_LIMIT;
    else if (next === tag(2, DELIMITED)) status.limit = readLimit(reader);
    else if (next === tag(3, VARINT)) status.remaining = reader.uint32();
    else if (next === tag(4, DELIMITED)) status.resetMs = readTimeMs(reader);
    else if (next === tag(5, DELIMITED)) status.quota = readQuota(reader);
    else return false;
  });
  return status;
}

function readHeader(reader: Reader): Header {
  const header = { key: '', value: '' };
  readFields(reader, endOfField(reader), (next) => {
    if (next === tag(1, DELIMITED)) header.key = reader.string();
    else if (next === tag(2, DELIMITED)) header.value = reader.string();
    else return false;
  });
  return header;
}

export function decodeVerdict(message: Buffer): Verdict {
  const reader = new protobuf.BufferReader(message);
  const statuses: Status[] = [];
  const responseHeaders: Header[] = [];
  const requestHeaders: Header[] = [];
  let over = false;
  let metadata: JsonObject | undefined;
  readFields(reader, message.length, (next) => {
    if (next === tag(1, VARINT)) over = reader.uint32() === OVER_LIMIT;
    else if (next === tag(2, DELIMITED)) statuses.push(readStatus(reader));
    else if (next === tag(3, DELIMITED)) responseHeaders.push(readHeader(reader));
    else if (next === tag(4, DELIMITED)) requestHeaders.push(readHeader(reader));
    else if (next === tag(6, DELIMITED)) metadata = readStruct(reader);
    else return false;
  });
  return { over, statuses, responseHeaders, requestHeaders, metadata };
}
