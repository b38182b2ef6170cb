import { isIPv6 } from 'node:net';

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
