import type { Reader, Writer } from 'protobufjs';
import type { Bytes } from '../base/bytes.js';

export const VARINT = 0;
export const FIXED64 = 1;
export const DELIMITED = 2;

export function tag(field: number, wireType: number): number {
  return (field << 3) | wireType;
}

/** Reads a length, and returns where the field ends. */
export function endOfField(reader: Reader): number {
  const end = reader.uint32() + reader.pos;
  if (end > reader.len) throw new RangeError('a field runs past the end of the message');
  return end;
}

/** Calls `readField` with each tag up to `end`. A field for which it returns false is skipped. */
export function readFields(reader: Reader, end: number, readField: (tag: number) => unknown): void {
  while (reader.pos < end) {
    const next = reader.uint32();
    if (readField(next) === false) reader.skipType(next & 7);
  }
  if (reader.pos > end) throw new RangeError('a field runs past the end of its message');
}

/** Domains and keys repeat in every call. Finding one here costs less than making it, and its hash is known. */
const recent: Bytes[] = Array(256).fill('');
const MAX_RECENT_LENGTH = 32;

/** A string field, byte for byte. The reader must be over a Buffer. */
export function readBytes(reader: Reader): Bytes {
  const end = endOfField(reader);
  const start = reader.pos;
  reader.pos = end;
  const bytes = reader.buf as Buffer;
  if (end - start > MAX_RECENT_LENGTH) return bytes.toString('latin1', start, end);
  let hash = 0;
  for (let at = start; at < end; at++) hash = (hash * 31 + (bytes[at] as number)) | 0;
  const place = hash & (recent.length - 1);
  const known = recent[place] as Bytes;
  let same = 0;
  while (same < known.length && known.charCodeAt(same) === bytes[start + same]) same++;
  if (same === known.length && same === end - start) return known;
  recent[place] = bytes.toString('latin1', start, end);
  return recent[place];
}

export function writeBytes(writer: Writer, field: number, bytes: Bytes): void {
  writer.uint32(tag(field, DELIMITED)).bytes(Buffer.from(bytes, 'latin1'));
}

/** Past the largest safe integer a cost exceeds every limit, so it is clamped there. */
export function readUint64(reader: Reader): number {
  const { low, high } = reader.uint64();
  return Math.min(Number.MAX_SAFE_INTEGER, (high >>> 0) * 2 ** 32 + (low >>> 0));
}

export function beginMessage(writer: Writer, field: number): Writer {
  return writer.uint32(tag(field, DELIMITED)).fork();
}

/** A Duration or a Timestamp, which have the same fields. */
export function writeTime(writer: Writer, field: number, timeMs: number): void {
  const seconds = Math.floor(timeMs / 1000);
  const nanos = Math.floor((timeMs - seconds * 1000) * 1e6);
  beginMessage(writer, field).uint32(tag(1, VARINT)).uint64(seconds);
  if (nanos > 0) writer.uint32(tag(2, VARINT)).uint32(nanos);
  writer.ldelim();
}

export function readTimeMs(reader: Reader): number {
  let timeMs = 0;
  readFields(reader, endOfField(reader), (next) => {
    if (next === tag(1, VARINT)) timeMs += readUint64(reader) * 1000;
    else if (next === tag(2, VARINT)) timeMs += reader.int32() / 1e6;
    else return false;
  });
  return timeMs;
}
