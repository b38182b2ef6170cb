import protobuf, { type Reader, type Writer } from 'protobufjs/minimal.js';
import type { Header, JsonObject, Quota, ReportedLimit, Status, Verdict } from '../core/call.js';
import { MAX_UINT32, UNIT_MS, unitOf } from '../core/limit.js';
import {
  beginMessage,
  DELIMITED,
  endOfField,
  readFields,
  readTimeMs,
  tag,
  VARINT,
  writeTime,
} from './fields.js';
import { readStruct, writeStruct } from './struct.js';
import { unitFromWire, unitToWire } from './units.js';

const OK = 1;
const OVER_LIMIT = 2;

/** Envoy drops the fraction, and a caller told to wait zero seconds would be refused again. */
export function resetSeconds({ resetMs }: Pick<Status, 'resetMs'>): number {
  return Math.ceil(resetMs / 1000);
}

function writeCount(writer: Writer, field: number, count: number): void {
  if (count >= 1) writer.uint32(tag(field, VARINT)).uint32(Math.min(MAX_UINT32, Math.floor(count)));
}

function writeStatus(writer: Writer, status: Status): void {
  const { over, limit, remaining, quota } = status;
  writeCount(beginMessage(writer, 2), 1, over ? OVER_LIMIT : OK);
  if (limit) {
    writeCount(beginMessage(writer, 2), 1, limit.requests);
    writeCount(writer, 2, unitToWire(unitOf(limit.windowMs)));
    if (limit.name) writer.uint32(tag(3, DELIMITED)).string(limit.name);
    writer.ldelim();
  }
  writeCount(writer, 3, remaining);
  if (limit) writeTime(writer, 4, resetSeconds(status) * 1000);
  if (quota) {
    writeCount(beginMessage(writer, 5), 1, quota.tokens);
    writeTime(writer, 2, quota.validUntilMs);
    writer.uint32(tag(3, DELIMITED)).string(quota.id).ldelim();
  }
  writer.ldelim();
}

function writeHeaders(writer: Writer, field: number, headers: readonly Header[]): void {
  for (const { key, value } of headers) {
    beginMessage(writer, field).uint32(tag(1, DELIMITED)).string(key);
    writer.uint32(tag(2, DELIMITED)).string(value).ldelim();
  }
}

/** A RateLimitResponse. */
export function encodeVerdict(verdict: Verdict): Buffer {
  const writer = protobuf.Writer.create();
  writeCount(writer, 1, verdict.over ? OVER_LIMIT : OK);
  for (const status of verdict.statuses) writeStatus(writer, status);
  if (verdict.responseHeaders) writeHeaders(writer, 3, verdict.responseHeaders);
  if (verdict.requestHeaders) writeHeaders(writer, 4, verdict.requestHeaders);
  if (verdict.metadata) writeStruct(writer, 6, verdict.metadata);
  return writer.finish() as Buffer;
}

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
