import protobuf, { type Writer } from 'protobufjs/minimal.js';
import type { Header, Quota, ReportedLimit, Status, Verdict } from '../model/call.js';
import { MAX_UINT32, unitOf } from '../model/limit.js';
import { beginMessage, DELIMITED, tag, VARINT, writeTime } from './fields.js';
import { writeStruct } from './struct.js';
import { unitToWire } from './units.js';

const OK = 1;
export const OVER_LIMIT = 2;

/** Envoy drops the fraction, and a caller told to wait zero seconds would be refused again. */
export function resetSeconds({ resetMs }: Pick<Status, 'resetMs'>): number {
  return Math.ceil(resetMs / 1000);
}

/** A status's own fields: its code, remainder and reset, with their tags and lengths. */
const MAX_STATUS_BYTES = 32;
const NO_BYTES = new Uint8Array();
const encodedLimits = new WeakMap<ReportedLimit, Uint8Array>();

function writeCount(writer: Writer, field: number, count: number): void {
  if (count >= 1) writer.uint32(tag(field, VARINT)).uint32(Math.min(MAX_UINT32, Math.floor(count)));
}

/** Every call under a rule sends the same limit, so it is encoded once. */
function limitField(limit: ReportedLimit | undefined): Uint8Array {
  if (!limit) return NO_BYTES;
  const known = encodedLimits.get(limit);
  if (known) return known;
  const writer = protobuf.Writer.create();
  writeCount(beginMessage(writer, 2), 1, limit.requests);
  writeCount(writer, 2, unitToWire(unitOf(limit.windowMs)));
  if (limit.name) writer.uint32(tag(3, DELIMITED)).string(limit.name);
  // A copy, because the writer's result would keep a whole pool of buffers alive.
  const field = new Uint8Array(writer.ldelim().finish());
  encodedLimits.set(limit, field);
  return field;
}

function quotaField(quota: Quota | undefined): Uint8Array {
  if (!quota) return NO_BYTES;
  const writer = protobuf.Writer.create();
  writeCount(beginMessage(writer, 5), 1, quota.tokens);
  writeTime(writer, 2, quota.validUntilMs);
  return writer.uint32(tag(3, DELIMITED)).string(quota.id).ldelim().finish();
}

/** Statuses are written here first, with no writer: one costs as much as deciding the call. */
let scratch = new Uint8Array(4096);

function putVarint(at: number, value: number): number {
  let next = at;
  let rest = Math.min(MAX_UINT32, value) >>> 0;
  for (; rest > 127; rest >>>= 7) scratch[next++] = rest | 128;
  scratch[next] = rest;
  return next + 1;
}

function putBytes(at: number, bytes: Uint8Array): number {
  for (let index = 0; index < bytes.length; index++) scratch[at + index] = bytes[index] ?? 0;
  return at + bytes.length;
}

/** Fills in the length of what was written after the one byte left for it at `lengthAt`. */
function putLength(lengthAt: number, end: number): number {
  const length = end - lengthAt - 1;
  const extraBytes = length < 128 ? 0 : Math.floor(Math.log2(length) / 7);
  if (extraBytes > 0) scratch.copyWithin(lengthAt + 1 + extraBytes, lengthAt + 1, end);
  putVarint(lengthAt, length);
  return end + extraBytes;
}

function putStatus(start: number, status: Status): number {
  const limit = limitField(status.limit);
  const quota = quotaField(status.quota);
  const mostBytes = start + MAX_STATUS_BYTES + limit.length + quota.length;
  if (mostBytes > scratch.length) {
    const larger = new Uint8Array(2 * mostBytes);
    larger.set(scratch);
    scratch = larger;
  }
  scratch[start] = tag(2, DELIMITED);
  let at = putVarint(putVarint(start + 2, tag(1, VARINT)), status.over ? OVER_LIMIT : OK);
  at = putBytes(at, limit);
  if (status.remaining >= 1) at = putVarint(putVarint(at, tag(3, VARINT)), status.remaining);
  if (status.limit) {
    scratch[at] = tag(4, DELIMITED);
    at = putLength(at + 1, putVarint(putVarint(at + 2, tag(1, VARINT)), resetSeconds(status)));
  }
  return putLength(start + 1, putBytes(at, quota));
}

function writeHeaders(writer: Writer, field: number, headers: readonly Header[]): void {
  for (const { key, value } of headers) {
    beginMessage(writer, field).uint32(tag(1, DELIMITED)).string(key);
    writer.uint32(tag(2, DELIMITED)).string(value).ldelim();
  }
}

/** A RateLimitResponse. */
export function encodeVerdict(verdict: Verdict): Buffer {
  let length = putVarint(putVarint(0, tag(1, VARINT)), verdict.over ? OVER_LIMIT : OK);
  for (const status of verdict.statuses) length = putStatus(length, status);
  const head = Buffer.allocUnsafe(length);
  for (let at = 0; at < length; at++) head[at] = scratch[at] ?? 0;
  const { responseHeaders, requestHeaders, metadata } = verdict;
  if (!responseHeaders && !requestHeaders && !metadata) return head;
  const writer = protobuf.Writer.create();
  writeHeaders(writer, 3, responseHeaders ?? []);
  writeHeaders(writer, 4, requestHeaders ?? []);
  if (metadata) writeStruct(writer, 6, metadata);
  return Buffer.concat([head, writer.finish()]);
}
