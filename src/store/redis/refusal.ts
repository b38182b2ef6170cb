import { messageOf } from '../../base/errors.js';

// What Redis, Valkey and their proxies say when they refuse. Their words differ between versions.

/** An ACL does not let this user at one of the keys. */
export const KEY_FORBIDDEN = /(can't|permissions to) access .*key/;
/** From within a script: the key's hash slot has gone to another node, or is going. */
export const KEY_ELSEWHERE = /non local key|do not hash to the same slot/;
/** A hash slot is on the move, and a command's keys are not all on one side. It ran nothing. */
export const KEYS_APART = /\bTRYAGAIN\b/;
/** What a script says of a key that it cannot read. */
export const CORRUPT = 'a key holds a value that is not what its name says';

const KEY_DAMAGED = new RegExp(`WRONGTYPE|not an integer|would overflow|^user_script|${CORRUPT}`);

/** Whether other keys may well be served. */
export function isAboutKey(reason: string): boolean {
  return [KEY_FORBIDDEN, KEY_ELSEWHERE, KEY_DAMAGED].some((words) => words.test(reason));
}

/** Whether Redis answered, if only to say no. */
export function isRefusal(cause: unknown): cause is Error {
  return cause instanceof Error && cause.name === 'ReplyError';
}

/** Redis says this to a new connection, whatever it was sent, and hangs up. */
export function isTurnedAway(cause: unknown): boolean {
  return /max number of clients|^DENIED/.test(messageOf(cause));
}

export const CONNECTION_LOST = 'the connection was closed';

/** For a log. A key's name and a command's arguments hold callers' values, so they are left out. */
export function reasonOf(cause: unknown): string {
  const reason = messageOf(cause) || 'cannot connect';
  if (/enableOfflineQueue|maxRetriesPerRequest|Connection is closed/.test(reason)) return CONNECTION_LOST;
  return reason.replace(/the '.*' key/s, 'a key').replace(/, with args beginning with.*/s, '');
}
