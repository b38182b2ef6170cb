import protobuf, { type Reader, type Writer } from 'protobufjs/minimal.js';
import type { Json, JsonObject } from '../model/call.js';
import { beginMessage, DELIMITED, endOfField, FIXED64, readFields, tag, VARINT } from './fields.js';

function writeValue(writer: Writer, field: number, value: Json): void {
  beginMessage(writer, field);
  if (value === null) writer.uint32(tag(1, VARINT)).uint32(0);
  else if (typeof value === 'number') writer.uint32(tag(2, FIXED64)).double(value);
  else if (typeof value === 'string') writer.uint32(tag(3, DELIMITED)).string(value.toWellFormed());
  else if (typeof value === 'boolean') writer.uint32(tag(4, VARINT)).bool(value);
  else if (Array.isArray(value)) {
    beginMessage(writer, 6);
    for (const item of value) writeValue(writer, 1, item);
    writer.ldelim();
  } else writeStruct(writer, 5, value);
  writer.ldelim();
}

/** A google.protobuf.Struct. */
export function writeStruct(writer: Writer, field: number, struct: JsonObject): void {
  beginMessage(writer, field);
  for (const [name, value] of Object.entries(struct)) {
    beginMessage(writer, 1).uint32(tag(1, DELIMITED)).string(name.toWellFormed());
    writeValue(writer, 2, value);
    writer.ldelim();
  }
  writer.ldelim();
}

function readList(reader: Reader): Json[] {
  const list: Json[] = [];
  readFields(
    reader,
    endOfField(reader),
    (next) => next === tag(1, DELIMITED) && list.push(readValue(reader)),
  );
  return list;
}

function readValue(reader: Reader): Json {
  let value: Json = null;
  readFields(reader, endOfField(reader), (next) => {
    if (next === tag(2, FIXED64)) value = reader.double();
    else if (next === tag(3, DELIMITED)) value = reader.string();
    else if (next === tag(4, VARINT)) value = reader.bool();
    else if (next === tag(5, DELIMITED)) value = readStruct(reader);
    else if (next === tag(6, DELIMITED)) value = readList(reader);
    else return false;
  });
  return value;
}

export function readStruct(reader: Reader, end = endOfField(reader)): JsonObject {
  const fields: [string, Json][] = [];
  readFields(reader, end, (outer) => {
    if (outer !== tag(1, DELIMITED)) return false;
    const field: [string, Json] = ['', null];
    readFields(reader, endOfField(reader), (next) => {
      if (next === tag(1, DELIMITED)) field[0] = reader.string();
      else if (next === tag(2, DELIMITED)) field[1] = readValue(reader);
      else return false;
    });
    fields.push(field);
  });
  return Object.fromEntries(fields);
}

export function decodeStruct(message: Uint8Array): JsonObject {
  return readStruct(protobuf.Reader.create(message), message.length);
}
