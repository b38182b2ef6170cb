import { createHmac } from 'node:crypto';

/** Tells keys apart without showing them. It is keyed, because a bare hash of an address is easily undone. */
export function maskKey(id: string, secret: string): string {
  return createHmac('sha256', secret).update(id).digest('hex').slice(0, 8);
}
