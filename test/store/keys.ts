import { createLimit } from '../../src/counting/create-limit.js';
import { parseRedisUrl } from '../../src/store/redis/redis-address.js';
import { RedisStore } from '../../src/store/redis/redis-store.js';
import { eventually } from '../support/processes.mjs';
import { command } from '../support/redis.mjs';

export const MINUTE = 60_000;
export const YEAR = 365 * 86_400_000;
/** A midnight on which every window up to a week begins. */
export const START_MS = 97 * 210 * 86_400_000;

export const limit = (requests, options = {}) => createLimit({ requests, windowMs: MINUTE, ...options });

let made = 0;
export const newKey = (...limits) => ({ id: `test|key=${made++}`, limits });

export const charging = (key, cost = 1, role = 'enforced') => ({ key, cost, role });
export const charge = async (store, key, cost = 1) => (await store.charge([charging(key, cost)]))[0];
export const roomOf = async (store, key) => (await charge(store, key, 0)).room;

export const grantAsk = (fields) => ({
  ...{ client: 'a', want: 0, need: 1, lifeMs: 1000, demandPerSecond: 0 },
  ...{ holding: 0, spent: 0, returned: 0, sequence: 1, ...fields },
});

/** Time that is set by hand, forwards or back. Its timers never fire. */
export function handClock(nowMs = START_MS) {
  const clock = { nowMs, wallMs: () => clock.nowMs, inBackground: () => ({ cancel() {} }) };
  return clock;
}

const opened = [];

/** Keys expire in real time, so they get a grace that outlasts any test on a clock that stands still. */
export async function openRedis(url, options = {}) {
  const patient = { timeoutMs: 20_000, graceMs: 10 * MINUTE };
  opened.push(await RedisStore.open({ address: parseRedisUrl(url), ...patient, ...options }));
  return opened.at(-1);
}

export async function connectRedis(url, options) {
  const store = await openRedis(url, options);
  const looks = Array.from({ length: 30 }, (_, index) => charging({ id: `${index}`, limits: [limit(1)] }, 0));
  await eventually(() => store.charge(looks));
  return store;
}

export const closeStores = () => Promise.all(opened.splice(0).map((store) => store.close()));

export async function keysOn(...nodes) {
  return (await Promise.all(nodes.map((node) => command(node, 'KEYS', '*')))).flat().sort();
}

/** Publishes until the listener's store hears it, and gives what was heard. */
export async function heard(from, to) {
  const events = [];
  const stop = to.subscribe((event) => event.kind === 'freed' && events.push(event));
  await eventually(() => from.publish({ kind: 'freed', counter: 'c' }).then(() => events.length));
  stop();
  return events[0];
}
