import { once } from 'node:events';
import { lstat, rm } from 'node:fs/promises';
import { type AddressInfo, connect, isIPv6, type Server } from 'node:net';
import { messageOf, TokenwellError } from '../base/errors.js';
import type { ListenAddress } from '../config/settings.js';

/** An open port. */
export interface Listener {
  /** Where it listens, with the port that was chosen when zero was asked for. */
  readonly address: string;
  /** Stops accepting, finishes calls in flight, and gives up on them after `graceMs`. */
  close(graceMs: number): Promise<void>;
}

export function hostAndPort(host: string, port: number): string {
  return isIPv6(host) ? `[${host}]:${port}` : `${host}:${port}`;
}

/** A killed server leaves its socket file behind. One that still answers, or any other file, stays. */
async function removeDeadSocket(path: string): Promise<void> {
  if (!(await lstat(path).catch(() => undefined))?.isSocket()) return;
  const probe = connect(path);
  const failure = await once(probe, 'connect').catch((error) => error.code);
  probe.destroy();
  if (failure === 'ECONNREFUSED') await rm(path, { force: true });
}

/** Resolves to the address that was bound. `purpose` names the listener in the error. */
export async function bind(server: Server, address: ListenAddress, purpose: string): Promise<string> {
  const describe = (port?: number) =>
    'path' in address
      ? `unix:${address.path.replace('\0', '@')}`
      : hostAndPort(address.host, port ?? address.port);
  try {
    if ('path' in address) await removeDeadSocket(address.path);
    await once(server.listen(address), 'listening');
  } catch (cause) {
    const message = `cannot listen for ${purpose} on ${describe()}: ${messageOf(cause)}`;
    throw new TokenwellError('INVALID_CONFIG', message, { cause });
  }
  return describe((server.address() as AddressInfo).port);
}
