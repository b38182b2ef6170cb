import { hash, randomBytes } from 'node:crypto';
import type { Word } from './connection.js';
import { eventChannel, hashSlotOf, trialKey } from './key-layout.js';
import type { RedisAddress } from './redis-address.js';
import { CONNECTION_LOST, isRefusal, KEY_ELSEWHERE, KEY_FORBIDDEN, reasonOf } from './refusal.js';

/** What a deployment has been seen to do. */
export interface Abilities {
  /** The keys that a script declares must share a hash slot. */
  readonly clustered: boolean;
  /** One script reaches every key of its server. A proxy sends it where its first key is, and no further. */
  readonly together: boolean;
  /** Why Tokenwell's scripts could not be run. */
  readonly scriptProblem?: string | undefined;
  readonly publishes: boolean;
  /** The policy, if Redis may drop keys when it is full. */
  readonly evicts?: string | undefined;
}

export interface Trial {
  readonly address: RedisAddress;
  readonly prefix: string;
  /** Whether the replica tells the time, as it does for the reference's keys. */
  readonly ownClock: boolean;
  /** Must survive being hung up on, which is how twemproxy refuses. */
  send(hashSlot: number, name: string, words: readonly Word[]): Promise<unknown>;
}

/** Behind two shards, this many keys fall on the same one once in two thousand million trials. */
const SPREAD_KEYS = 32;
/** A trial deletes its keys. This is for those that it cannot reach again. */
const TRIAL_LIFE_MS = 60_000;
/** These say nothing of what the deployment can do once it is well. */
const PASSING_TROUBLE =
  /\b(OOM|LOADING|BUSY|READONLY|MASTERDOWN|CLUSTERDOWN|TRYAGAIN|MISCONF|NOREPLICAS|NOAUTH|MOVED|ASK)\b|upstream|Connection (refused|reset|timed)/;

export const WITHOUT_NEWS =
  'so the clients of other replicas learn of a pause, a freed slot or a spent key only when they next ask';

const RIGHTS = `
local key = KEYS[1]
local commands = { { 'SET', key, 0, 'PX', ${TRIAL_LIFE_MS} }, { 'GET', key }, { 'TIME' }, { 'DEL', key } }
if ARGV[1] == 'true' then
  commands[3] = { 'INCRBY', key, 1 }
  table.insert(commands, 4, { 'PEXPIRE', key, ${TRIAL_LIFE_MS} })
end
for _, command in ipairs(commands) do
  local reply = redis.pcall(unpack(command))
  if type(reply) == 'table' and reply.err then return redis.error_reply(reply.err .. ' (' .. command[1] .. ')') end
end`;
const WRITE_ALL = `for _, key in ipairs(#KEYS > 0 and KEYS or ARGV) do redis.call('SET', key, 0, 'PX', ${TRIAL_LIFE_MS}) end`;
const READ_ALL = `
local errors = {}
for _, key in ipairs(ARGV) do
  local reply = redis.pcall('GET', key)
  if type(reply) == 'table' then errors[#errors + 1] = reply.err end
end
return errors`;

/** The safe path, for until more is known: it is exact on any deployment, or fails. */
export function assumedAbilities({ topology }: RedisAddress): Abilities {
  const direct = topology.kind === 'cluster' || topology.kind === 'sentinel';
  return {
    clustered: topology.kind === 'cluster',
    together: topology.kind === 'sentinel',
    publishes: direct,
  };
}

/** Whether scripts are of no use on any key. An ACL may refuse the trial's keys, yet allow others. */
export function barsScripts({ scriptProblem }: Abilities): boolean {
  return scriptProblem !== undefined && !KEY_FORBIDDEN.test(scriptProblem);
}

/** The reply, or the reason for a refusal that will last. Any other failure ends the trial. */
async function attempt(trial: Trial, key: string, name: string, ...words: Word[]) {
  for (let hangUps = 0; ; ) {
    try {
      return { reply: await trial.send(hashSlotOf(key), name, words) };
    } catch (error) {
      const reason = reasonOf(error);
      if (isRefusal(error) && !PASSING_TROUBLE.test(reason)) return { refusal: reason };
      if (reason !== CONNECTION_LOST) throw error;
      // Once could be chance.
      if (++hangUps === 2) return { refusal: `it closes the connection at ${name.toUpperCase()}` };
    }
  }
}

async function scriptProblemOf(trial: Trial, key: string): Promise<string | undefined> {
  const words = [1, key, String(trial.ownClock)];
  const { refusal } = await attempt(trial, key, 'eval', RIGHTS, ...words);
  if (refusal) return refusal;
  const cached = await attempt(trial, key, 'evalsha', hash('sha1', RIGHTS), ...words);
  return cached.refusal?.startsWith('NOSCRIPT') ? undefined : cached.refusal;
}

async function reachesEveryKey(trial: Trial, keys: readonly string[], clustered: boolean): Promise<boolean> {
  const [first = ''] = keys;
  // A proxy has nowhere to send a script with no key. This finds one that has a single shard today.
  if ((await attempt(trial, first, 'eval', 'return 1', 0)).refusal) return false;
  if (trial.address.topology.kind === 'cluster') {
    const { reply } = await attempt(trial, first, 'eval', READ_ALL, 0, ...keys);
    return Array.isArray(reply) && reply.every((error) => KEY_ELSEWHERE.test(error) && /local/.test(error));
  }
  const written = await attempt(trial, first, 'eval', WRITE_ALL, clustered ? 0 : keys.length, ...keys);
  const found = await Promise.all(keys.map((key) => attempt(trial, key, 'del', key)));
  return !written.refusal && found.every(({ reply }) => reply === 1);
}

async function evictionPolicy(trial: Trial, key: string): Promise<string | undefined> {
  const info = String((await attempt(trial, key, 'info', 'memory')).reply);
  return /^maxmemory:[1-9]/m.test(info)
    ? /^maxmemory_policy:(?!noeviction)(\S+)/m.exec(info)?.[1]
    : undefined;
}

/** Finds out by trying. It rejects if the deployment is in no state to tell. */
export async function findAbilities(trial: Trial): Promise<Abilities> {
  const { address, prefix } = trial;
  const assumed = assumedAbilities(address);
  const name = randomBytes(9).toString('base64url');
  const keys = Array.from({ length: SPREAD_KEYS }, (_, index) => trialKey(prefix, `${name}.${index}`));
  const [first = ''] = keys;
  const scriptProblem = await scriptProblemOf(trial, first);
  // Subscribers ignore a message that is not an event.
  const publishes = !(await attempt(trial, first, 'publish', eventChannel(prefix, address.db), '0')).refusal;
  if (scriptProblem) {
    // One node of several answers MOVED to some of these, as it does below when there are scripts.
    if (!(await attempt(trial, first, 'get', first)).refusal)
      await Promise.all(keys.map((key) => attempt(trial, key, 'get', key)));
    return { ...assumed, scriptProblem, publishes };
  }
  const spanning = await attempt(trial, first, 'eval', 'return 1', keys.length, ...keys);
  const clustered = assumed.clustered || spanning.refusal?.includes('CROSSSLOT') === true;
  const together = assumed.together || (await reachesEveryKey(trial, keys, clustered));
  return {
    clustered,
    together,
    publishes,
    evicts: together ? await evictionPolicy(trial, first) : undefined,
  };
}

/** What an operator should know of a deployment that can do only this. */
export function shortcomings(abilities: Abilities, ownClock: boolean): string[] {
  const { scriptProblem, clustered, together, publishes, evicts } = abilities;
  const lost = 'sliding windows, token buckets, lists of limits, leases, turns, pauses, slots and RLQS';
  const moves = ownClock && !scriptProblem && (clustered || !together);
  const withOwnKeys = barsScripts(abilities)
    ? 'nothing can be counted, unless --drop-in is given and the limits are plain fixed windows'
    : 'only the keys that the ACL allows can be counted, with a script for each descriptor';
  return [
    scriptProblem &&
      `${barsScripts(abilities) ? 'scripts cannot run' : "Tokenwell's own keys are refused"} (${scriptProblem}), so ${
        ownClock ? `plain fixed windows are counted with INCRBY and EXPIRE, and ${lost} fail` : withOwnKeys
      }`,
    moves &&
      "a plain fixed window's key moves to another shard with each window, so its pause, waiting line and unpaid credit end with the window",
    !publishes && !scriptProblem && `PUBLISH is refused, ${WITHOUT_NEWS}`,
    evicts &&
      `its maxmemory-policy is ${evicts}, so when it is full it forgets counters and their limits start again; set noeviction`,
  ].filter((line) => typeof line === 'string');
}
