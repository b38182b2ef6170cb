import type { MethodDefinition } from '@grpc/grpc-js';
import protobuf from 'protobufjs';

export const CONFIG_TYPE_URL = 'type.googleapis.com/ratelimit.config.ratelimit.v3.RateLimitConfig';
const INVALID_ARGUMENT = 3;

/**
 * The few fields of envoy.service.discovery.v3 that a state-of-the-world client needs. A resource
 * stays bytes here: this thread answers calls, and the process that checks limits decodes it.
 */
const { root } = protobuf.parse(`
  syntax = "proto3";
  message Request { string version = 1; Node node = 2; string typeUrl = 4; string nonce = 5; Refusal refusal = 6; }
  message Node { string id = 1; Texts metadata = 3; string agent = 6; }
  message Texts { map<string, Text> byName = 1; }
  message Text { optional string text = 3; }
  message Refusal { int32 code = 1; string message = 2; }
  message Response { string version = 1; repeated Resource resources = 2; string typeUrl = 4; string nonce = 5; }
  message Resource { string typeUrl = 1; bytes value = 2; }
`);
const REQUEST = root.lookupType('Request');
const RESPONSE = root.lookupType('Response');

export interface DiscoveryRequest {
  readonly node: { readonly id: string; readonly metadata: Readonly<Record<string, string>> };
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
  const byName = Object.fromEntries(Object.entries(node.metadata).map(([name, text]) => [name, { text }]));
  const request = REQUEST.encode({
    node: { id: node.id, metadata: { byName }, agent: 'tokenwell' },
    typeUrl: CONFIG_TYPE_URL,
    version,
    nonce,
    // A Go server refuses a message with half a character, which clipping a long error can leave.
    refusal: error === undefined ? null : { code: INVALID_ARGUMENT, message: error.toWellFormed() },
  });
  return Buffer.from(request.finish());
}

function decodeResponse(message: Buffer): DiscoveryResponse {
  return RESPONSE.toObject(RESPONSE.decode(message), { defaults: true }) as DiscoveryResponse;
}

export const STREAM_RESOURCES = {
  path: '/envoy.service.discovery.v3.AggregatedDiscoveryService/StreamAggregatedResources',
  requestSerialize: encodeRequest,
  responseDeserialize: decodeResponse,
} satisfies Partial<MethodDefinition<DiscoveryRequest, DiscoveryResponse>>;
