import { join } from 'node:path';

/** For the server alone: the SDK reads no file, since a bundler leaves them behind. */
export const PROTO_ROOT = join(import.meta.dirname, '../../proto');
