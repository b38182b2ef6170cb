import type { Redis } from 'ioredis';
import type { RedisAddress } from './redis-address.js';

/**
 * Makes a client that asks for its user and password whenever it connects. ioredis has no hook for that,
 * but it reads its options each time.
 */
export function withLiveLogin<Address extends RedisAddress>(
  address: Address,
  dial: (address: Address) => Redis,
): Redis {
  const { readLogin } = address;
  if (!readLogin) return dial(address);
  const client = dial({ ...address, ...readLogin() });
  for (const field of ['username', 'password'] as const)
    Object.defineProperty(client.options, field, { enumerable: true, get: () => readLogin()[field] });
  return client;
}
