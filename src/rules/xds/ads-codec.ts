import type { MethodDefinition } from '@grpc/grpc-js';
import protobuf, { type Reader } from 'protobufjs/minimal.js';
import type { JsonObject } from '../../model/call.js';
import { beginMessage, DELIMITED, endOfField, readFields, tag, VARINT } from '../../wire/fields.js';
import { writeStruct } from '../../wire/struct.js';

// The few fields of envoy.service.discovery.v3 that a state-of-the-world client needs.

export const CONFIG_TYPE_URL = 'type.googleapis.com/ratelimit.config.ratelimit.v3.RateLimitConfig';
const INVALID_ARGUMENT = 3;

export interface DiscoveryRequest {
  readonly node: { readonly id: string; readonly metadata: JsonObject };
  /** The last version accepted. */
  readonly version: string;
  /** Of the response that this answers. */
  readonly nonce: string;
  /** Makes the answer a NACK. */
  readonly error?: string | undefined;
}

/** A google.protobuf.Any. */
export interface Resource {
  typeUrl: string;
  value: Uint8Array;
}

export interface DiscoveryResponse {
  version: string;
  nonce: string;
  typeUrl: string;
  resources: Resource[];
}

function encodeRequest({ node, version, nonce, error }: DiscoveryRequest): Buffer {
  const writer = protobuf.Writer.create().uint32(tag(1, DELIMITED)).string(version);
  beginMessage(writer, 2).uint32(tag(1, DELIMITED)).string(node.id);
  writeStruct(writer, 3, node.metadata);
  writer.uint32(tag(6, DELIMITED)).string('tokenwell').ldelim();
  writer.uint32(tag(4, DELIMITED)).string(CONFIG_TYPE_URL);
  writer.uint32(tag(5, DELIMITED)).string(nonce);
  if (error !== undefined) {
    beginMessage(writer, 6).uint32(tag(1, VARINT)).int32(INVALID_ARGUMENT);
    writer.uint32(tag(2, DELIMITED)).string(error.toWellFormed()).ldelim();
  }
  return writer.finish() as Buffer;
}

function readResource(reader: Reader): Resource {
  const resource: Resource = { typeUrl: '', value: new Uint8Array() };
  readFields(reader, endOfField(reader), (next) => {
    if (next === tag(1, DELIMITED)) resource.typeUrl = reader.string();
    else if (next === tag(2, DELIMITED)) resource.value = reader.bytes();
    else return false;
  });
  return resource;
}

function decodeResponse(message: Buffer): DiscoveryResponse {
  const reader = protobuf.Reader.create(message);
  const response: DiscoveryResponse = { version: '', nonce: '', typeUrl: '', resources: [] };
  readFields(reader, message.length, (next) => {
    if (next === tag(1, DELIMITED)) response.version = reader.string();
    else if (next === tag(2, DELIMITED)) response.resources.push(readResource(reader));
    else if (next === tag(4, DELIMITED)) response.typeUrl = reader.string();
    else if (next === tag(5, DELIMITED)) response.nonce = reader.string();
    else return false;
  });
  return response;
}

export const STREAM_RESOURCES = {
  path: '/envoy.service.discovery.v3.AggregatedDiscoveryService/StreamAggregatedResources',
  requestSerialize: encodeRequest,
  responseDeserialize: decodeResponse,
} satisfies Partial<MethodDefinition<DiscoveryRequest, DiscoveryResponse>>;
