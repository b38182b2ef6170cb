import { networkInterfaces } from 'node:os';
import type { Sources } from '../values.js';

export function isLoopback(host: string): boolean {
  return /^(127(\.\d+){3}|::1|localhost)$/.test(host);
}

/** To Go, 0.0.0.0 means IPv6 as well, and a pod may have no other address. */
export function hostAsInGo(host: string): string {
  if (host !== '0.0.0.0') return host.replace(/^\[(.*)\]$/, '$1');
  const addresses = Object.values(networkInterfaces()).flat();
  return addresses.some((own) => own?.family === 'IPv6' && !own.internal && own.scopeid === 0) ? '::' : host;
}

/** Go starts the name of an abstract socket with "@", and Node with a zero byte. */
export function socketPathAsInGo(path: string): string {
  return path.replace(/^@/, '\0');
}

/** envoyproxy/ratelimit has a variable for each listener's host. `--host` beats them all. */
export function listenerHost(
  variable: 'HOST' | 'GRPC_HOST' | 'DEBUG_HOST',
  { values, given, env }: Sources,
): string {
  const host = given.server.host ? undefined : env.parsed(variable, hostAsInGo);
  // Shells and platforms set HOST for their own ends, and that must not open a port to the network.
  if (host && variable === 'HOST' && !env.dropIn && !isLoopback(host)) {
    env.ignore([variable], 'it may be meant for another program; use --host or --drop-in');
    return values.server.host;
  }
  return host || values.server.host;
}
