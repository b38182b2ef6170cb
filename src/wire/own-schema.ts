// The build runs this module and replaces it with its value, so that the package reads no .proto file for it.
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import protobuf, { type INamespace } from 'protobufjs';
import { PROTO_ROOT } from './proto-files.js';

const PACKAGE = 'tokenwell/v1';

const root = new protobuf.Root();
root.resolvePath = (_origin, target) => join(PROTO_ROOT, target);
const files = readdirSync(join(PROTO_ROOT, PACKAGE)).filter((name) => name.endsWith('.proto'));
root.loadSync(files.map((name) => `${PACKAGE}/${name}`));
const entry = root.lookupType('envoy.extensions.common.ratelimit.v3.RateLimitDescriptor.Entry');
for (const field of entry.fieldsArray) field.type = 'bytes';

/** All of `tokenwell.v1`. Entries are read as bytes, as in ShouldRateLimit. */
export const OWN_SCHEMA: INamespace = root.toJSON();
