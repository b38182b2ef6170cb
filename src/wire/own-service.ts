import { join } from 'node:path';
import type { MethodDefinition } from '@grpc/grpc-js';
import { fromJSON, type ServiceDefinition } from '@grpc/proto-loader';
import protobuf from 'protobufjs';
import { type Bytes, toBytes, toText } from '../base/bytes.js';
import { invalidArgument } from '../base/errors.js';
import type { CallDescriptor } from '../model/call.js';
import type { Target } from '../model/service.js';
import { PROTO_ROOT } from './protos.js';
import { unitFromWire, unitToWire } from './units.js';

/** The fields with which every request of `tokenwell.v1` names its keys. */
export interface TargetMessage {
  domain: string;
  descriptors: {
    entries: { key: Buffer; value: Buffer }[];
    limit?: { requestsPerUnit: number; unit: number } | null;
  }[];
  bucket?: { id: string; maxTokens: number; refillPeriodMs: number } | null;
}

/** Each method's request and response. */
export type Methods<Shape> = {
  [Name in keyof Shape]: Shape[Name] extends [infer Request, infer Response]
    ? MethodDefinition<Request, Response>
    : never;
};

/** Loads a service of `tokenwell.v1`. Entries are read as bytes, as in ShouldRateLimit. */
export function loadOwnService<Shape>(file: string, service: string): Methods<Shape> {
  const root = new protobuf.Root();
  root.resolvePath = (_origin, target) => join(PROTO_ROOT, target);
  root.loadSync(file);
  const entry = root.lookupType('envoy.extensions.common.ratelimit.v3.RateLimitDescriptor.Entry');
  for (const field of entry.fieldsArray) field.type = 'bytes';
  return fromJSON(root.toJSON(), { defaults: true, longs: Number })[service] as ServiceDefinition &
    Methods<Shape>;
}

export function bucketDescriptor(id: Bytes, bucket: NonNullable<CallDescriptor['bucket']>): CallDescriptor {
  return { entries: [{ key: 'bucket', value: id }], bucket };
}

export function targetToMessage({ domain, descriptors }: Target): TargetMessage {
  const [first] = descriptors;
  if (first?.bucket) {
    return {
      domain: toText(domain),
      descriptors: [],
      bucket: { id: toText(first.entries[0]?.value ?? ''), ...first.bucket },
    };
  }
  return {
    domain: toText(domain),
    descriptors: descriptors.map(({ entries, override }) => ({
      entries: entries.map(({ key, value }) => ({
        key: Buffer.from(key, 'latin1'),
        value: Buffer.from(value, 'latin1'),
      })),
      limit: override && { requestsPerUnit: override.requests, unit: unitToWire(override.unit) },
    })),
  };
}

export function targetFromMessage({ domain, descriptors, bucket }: TargetMessage): Target {
  if (bucket && descriptors.length > 0) throw invalidArgument('give descriptors or a bucket, not both');
  if (bucket) {
    const { id, ...spec } = bucket;
    return { domain: toBytes(domain), descriptors: [bucketDescriptor(toBytes(id), spec)] };
  }
  return {
    domain: toBytes(domain),
    descriptors: descriptors.map(({ entries, limit }) => ({
      entries: entries.map(({ key, value }) => ({
        key: key.toString('latin1'),
        value: value.toString('latin1'),
      })),
      override: limit ? { requests: limit.requestsPerUnit, unit: unitFromWire(limit.unit) } : undefined,
    })),
  };
}
