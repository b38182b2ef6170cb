import protobuf, { type Reader, type Writer } from 'protobufjs/minimal.js';
import { invalidArgument, messageOf } from '../base/errors.js';
import type { Work } from '../base/slices.js';
import { type Entry, MAX_ENTRIES } from '../model/call.js';
import { MAX_UINT32 } from '../model/limit.js';
import {
  ASSIGNMENT_LIFE_MS,
  type Assignment,
  type RlqsAction,
  type RlqsUsage,
  type UsageReport,
} from '../model/rlqs.js';
import { readEntry } from './call-codec.js';
import {
  beginMessage,
  DELIMITED,
  endOfField,
  readBytes,
  readFields,
  readTimeMs,
  readUint64,
  tag,
  VARINT,
  writeBytes,
  writeTime,
} from './fields.js';

const NO_ENTRIES: readonly Entry[] = [];
const MAX_USAGES = 200_000;
const ACTIONS_AT_ONCE = 64;
/** Envoy refills continuously, cuts the interval to whole seconds, and does not notice a change in it. */
const FILL_INTERVAL_S = 3600;

function entriesOf(id: string): Entry[] {
  const reader = new protobuf.BufferReader(Buffer.from(id, 'latin1'));
  const byKey = new Map<string, Entry>();
  readFields(reader, id.length, (next) => {
    if (next !== tag(1, DELIMITED)) return false;
    const entry = readEntry(reader);
    byKey.set(entry.key, entry);
    if (byKey.size > MAX_ENTRIES) throw new RangeError(`a bucket id has more than ${MAX_ENTRIES} entries`);
  });
  return [...byKey.values()].sort((a, b) => (a.key < b.key ? -1 : 1));
}

function readUsage(reader: Reader): RlqsUsage {
  const usage = { id: '', entries: NO_ENTRIES, elapsedMs: 0, allowed: 0, denied: 0 };
  readFields(reader, endOfField(reader), (next) => {
    if (next === tag(1, DELIMITED)) usage.id = readBytes(reader);
    else if (next === tag(2, DELIMITED)) usage.elapsedMs = Math.max(0, readTimeMs(reader));
    else if (next === tag(3, VARINT)) usage.allowed = readUint64(reader);
    else if (next === tag(4, VARINT)) usage.denied = readUint64(reader);
    else return false;
  });
  usage.entries = entriesOf(usage.id);
  return usage;
}

/** RateLimitQuotaUsageReports. Envoy breaks its own validation rules, so none is applied. */
export function* decodeReport(message: Buffer): Work<UsageReport> {
  const reader = new protobuf.BufferReader(message);
  const report = { domain: '', usages: [] as RlqsUsage[] };
  try {
    while (reader.pos < message.length) {
      const next = reader.uint32();
      if (next === tag(1, DELIMITED)) report.domain = readBytes(reader);
      else if (next === tag(2, DELIMITED)) report.usages.push(readUsage(reader));
      else reader.skipType(next & 7);
      if (report.usages.length > MAX_USAGES) throw new RangeError(`it has more than ${MAX_USAGES} buckets`);
      yield;
    }
  } catch (error) {
    throw invalidArgument(`the report cannot be read: ${messageOf(error)}`);
  }
  return report;
}

/** Envoy skips `requests_per_time_unit` and an unset strategy, and then limits nothing. */
function writeStrategy(writer: Writer, assignment: Assignment): void {
  const count = (tokens: number) => Math.min(MAX_UINT32, Math.max(1, Math.floor(tokens)));
  beginMessage(writer, 3);
  if (typeof assignment === 'string') writer.uint32(tag(1, VARINT)).uint32(assignment === 'allow' ? 0 : 1);
  else {
    beginMessage(writer, 3).uint32(tag(1, VARINT)).uint32(count(assignment.burst));
    beginMessage(writer, 2)
      .uint32(tag(1, VARINT))
      .uint32(count(assignment.perSecond * FILL_INTERVAL_S))
      .ldelim();
    writeTime(writer, 3, FILL_INTERVAL_S * 1000);
    writer.ldelim();
  }
  writer.ldelim();
}

function writeAction(writer: Writer, { id, action }: RlqsAction): void {
  writeBytes(beginMessage(writer, 1), 1, id);
  if (action === 'abandon') beginMessage(writer, 3);
  else {
    // Without a life, Envoy expires the assignment at once.
    writeTime(beginMessage(writer, 2), 2, ASSIGNMENT_LIFE_MS);
    writeStrategy(writer, action);
  }
  writer.ldelim().ldelim();
}

/** A RateLimitQuotaResponse. */
export function* encodeActions(actions: readonly RlqsAction[]): Work<Buffer> {
  const pieces: Uint8Array[] = [];
  for (let first = 0; first < actions.length; first += ACTIONS_AT_ONCE) {
    const writer = protobuf.Writer.create();
    for (const action of actions.slice(first, first + ACTIONS_AT_ONCE)) writeAction(writer, action);
    pieces.push(writer.finish());
    yield;
  }
  return Buffer.concat(pieces);
}
