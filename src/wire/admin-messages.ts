import type { DescriptorState } from '../model/counter-state.js';
import type { Explained } from '../model/explained.js';
import { loadOwnService, type Methods, type TargetMessage } from './own-service.js';

export const ADMIN_PROTO = 'tokenwell/v1/admin.proto';
export const ADMIN_SERVICE = 'tokenwell.v1.Admin';

export interface KeysMessage {
  keys: DescriptorState[];
}

export interface ExplainMessage {
  domain: string;
  descriptor: TargetMessage['descriptors'][number] | null | undefined;
  unordered: boolean;
}

export interface AdminShape {
  Explain: [ExplainMessage, Explained];
  Inspect: [TargetMessage, KeysMessage];
  Reset: [TargetMessage, KeysMessage];
}

export function adminMethods(): Methods<AdminShape> {
  return loadOwnService<AdminShape>(ADMIN_SERVICE);
}
