import { healthOf, postJson, serveDropIn } from '../support/drop-in.mjs';

export const LIMIT = 10;
/** A year, so that no window ends while a test runs. */
export const rule = (key, extra = '') =>
  `  - { key: ${key}, rate_limit: { unit: year, requests_per_unit: ${LIMIT}${extra} } }\n`;
export const limitsOf = (...rules) => `domain: d\ndescriptors:\n${rules.join('')}`;

/** The reference's name for a user's counter. */
export function referenceKey(user) {
  const yearSeconds = 365 * 86_400;
  return `d_user_${user}_${Math.floor(Date.now() / 1000 / yearSeconds) * yearSeconds}`;
}

export const logOf = (server) => server.stdout + server.stderr;
export const ready = (server) => server.until(async () => (await healthOf(server)).startsWith('200'));

/** `store` is a Redis, or a proxy on a port or a socket. */
export function dropInOn(store, { limits = limitsOf(rule('user')), env = {} } = {}) {
  const socket = store.path && { REDIS_SOCKET_TYPE: 'unix', REDIS_URL: store.path };
  return serveDropIn({ redis: store, limits, env: { TOKENWELL_DRAIN_MS: '0', ...socket, ...env } });
}

/** Makes the calls with 16 in flight, and counts their answers. Each call is one descriptor. */
export async function outcomesOf(server, descriptors) {
  const counts = { passed: 0, denied: 0, failed: 0 };
  const queue = descriptors.values();
  const caller = async () => {
    for (const fields of queue) {
      const { status } = await postJson(server, 'd', [fields]);
      counts[{ 200: 'passed', 429: 'denied' }[status] ?? 'failed']++;
    }
  };
  await Promise.all(Array.from({ length: 16 }, caller));
  return counts;
}

/** Twenty users who each ask for half as much again as they may have. */
export const crowd = (key = 'user') =>
  Array.from({ length: 300 }, (_, index) => ({ [key]: `u${(index * 7 + Math.floor(index / 20)) % 20}` }));
export const EXACT = { passed: 200, denied: 100, failed: 0 };
