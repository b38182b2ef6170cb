import { Cluster, type Redis } from 'ioredis';
import type { RedisAddress } from './redis-address.js';

/**
 * Makes a client that asks for its user and password whenever it connects. ioredis has no hook for that,
 * but it reads its options each time, as do the copies of a node from which a Cluster learns its hash slots.
 */
export function withLiveLogin(
  address: RedisAddress,
  dial: (address: RedisAddress) => Redis | Cluster,
): Redis | Cluster {
  const { readLogin } = address;
  if (!readLogin) return dial(address);
  const follow = ({ options }: Redis) => {
    for (const field of ['username', 'password'] as const)
      Object.defineProperty(options, field, { enumerable: true, get: () => readLogin()[field] });
  };
  const client = dial({ ...address, ...readLogin() });
  if (client instanceof Cluster) client.prependListener('+node', follow);
  else follow(client);
  return client;
}
