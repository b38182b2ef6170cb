import type { MethodDefinition } from '@grpc/grpc-js';
import { fromJSON, type PackageDefinition, type ServiceDefinition } from '@grpc/proto-loader';
import { toBytes, toText } from '../base/bytes.js';
import { invalidArgument } from '../base/errors.js';
import { bucketDescriptor } from '../model/call.js';
import type { Target } from '../model/service.js';
import { OWN_SCHEMA } from './own-schema.js';
import { unitFromWire, unitToWire } from './units.js';

/** The fields with which every request of `tokenwell.v1` names its keys. */
export interface TargetMessage {
  domain: string;
  descriptors: {
    entries: { key: Buffer; value: Buffer }[];
    limit?: { requestsPerUnit: number; unit: number } | null;
  }[];
  bucket?: {
    id: string;
    maxTokens: number;
    refillPeriodMs: number;
    maxConcurrent?: number | undefined;
  } | null;
}

/** Each method's request and response. */
export type Methods<Shape> = {
  [Name in keyof Shape]: Shape[Name] extends [infer Request, infer Response]
    ? MethodDefinition<Request, Response>
    : never;
};

let definitions: PackageDefinition | undefined;

/** A service of `tokenwell.v1`, by its full name. */
export function loadOwnService<Shape>(service: string): Methods<Shape> {
  definitions ??= fromJSON(OWN_SCHEMA, { defaults: true, longs: Number });
  return definitions[service] as ServiceDefinition & Methods<Shape>;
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
