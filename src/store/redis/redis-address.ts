import { readFileSync } from 'node:fs';
import type { ConnectionOptions } from 'node:tls';
import { messageOf, TokenwellError } from '../../base/errors.js';

export interface Endpoint {
  readonly host: string;
  readonly port: number;
}

export interface Credentials {
  readonly username?: string | undefined;
  readonly password?: string | undefined;
}

export type Topology =
  | ({ readonly kind: 'single' } & Endpoint)
  | { readonly kind: 'unix'; readonly path: string }
  | {
      readonly kind: 'sentinel';
      readonly nodes: Endpoint[];
      readonly name: string;
      readonly auth: Credentials;
    }
  | { readonly kind: 'cluster'; readonly nodes: Endpoint[] };

/** How to reach Redis. It holds secrets: log `describeAddress` instead. */
export interface RedisAddress extends Credentials {
  readonly topology: Topology;
  readonly db: number;
  readonly tls?: ConnectionOptions | undefined;
  /** For a user and password that may change. It is asked at each connection, and must not throw. */
  readonly readLogin?: (() => Credentials) | undefined;
  /** An idle connection does not keep the process alive. A call's own deadline does, while it waits. */
  readonly inBackground?: boolean | undefined;
}

// Not `new URL`: it cannot take a list of hosts, and its errors carry the password.
const REDIS_URL =
  /^(?:redis|valkey)(s?)(?:\+(sentinel|cluster|unix))?:\/\/(?:([^?]*)@)?([^/?]*)([^?]*)(?:\?(.*))?$/;
export const URL_PARAMETERS = ['ca', 'cert', 'key', 'servername', 'sentinel_username', 'sentinel_password'];

function badUrl(cause: string): TokenwellError {
  return new TokenwellError('INVALID_CONFIG', `the store's address ${cause}`);
}

function decoded(text: string | undefined): string | undefined {
  try {
    return text ? decodeURIComponent(text) : undefined;
  } catch {
    throw badUrl('has a stray "%": write it as %25');
  }
}

export function parseEndpoint(text: string, defaultPort: number): Endpoint {
  const [, bracketed, plain, port] = /^(?:\[(.+)\]|([^:[\]]+))(?::(\d{1,5}))?$/.exec(text.trim()) ?? [];
  const host = bracketed ?? plain;
  if (!host || Number(port) > 65535) throw badUrl('needs host:port; in a password, write "?" as %3F');
  return { host, port: port ? Number(port) : defaultPort };
}

function tlsOf(parameters: URLSearchParams): ConnectionOptions {
  const [ca, cert, key] = ['ca', 'cert', 'key'].map((name) => {
    const path = parameters.get(name);
    try {
      return path ? readFileSync(path) : undefined;
    } catch (error) {
      throw badUrl(`names a ${name} file that cannot be read: ${messageOf(error)}`);
    }
  });
  // So that the authority may be an intermediate, with no root beside it.
  return {
    ca,
    cert,
    key,
    servername: parameters.get('servername') ?? undefined,
    allowPartialTrustChain: true,
  };
}

export function parseRedisUrl(url: string, defaultPort = 6379): RedisAddress {
  const match = REDIS_URL.exec(url);
  if (!match)
    throw badUrl(
      'must be "memory", or start with redis://, rediss://, redis+sentinel:// or redis+cluster://',
    );
  const [, secure, kind, userInfo = '', hosts = '', path = '', query] = match;
  const parameters = new URLSearchParams(query);
  const endpoints = (port: number) => hosts.split(',').map((host) => parseEndpoint(host, port));
  const segments = kind === 'unix' ? [] : path.split('/').filter(Boolean);

  let topology: Topology;
  if (kind === 'unix' && (hosts || !path)) throw badUrl('needs an absolute path: redis+unix:///PATH');
  if (kind === 'unix') topology = { kind, path: decoded(path) ?? '' };
  else if (kind === 'cluster') topology = { kind, nodes: endpoints(6379) };
  else if (kind === 'sentinel') {
    const name = decoded(segments.shift());
    if (!name) throw badUrl("needs the primary's name: redis+sentinel://host:port,host:port/NAME");
    const [username, password] = ['username', 'password'].map(
      (part) => parameters.get(`sentinel_${part}`) ?? undefined,
    );
    topology = { kind, nodes: endpoints(26379), name, auth: { username, password } };
  } else if (hosts.includes(','))
    throw badUrl('has several hosts: use redis+cluster:// or redis+sentinel://');
  else topology = { kind: 'single', ...parseEndpoint(hosts, defaultPort) };

  if ([...parameters.keys()].some((name) => !URL_PARAMETERS.includes(name))) {
    throw badUrl(`has an unknown parameter; the known ones are ${URL_PARAMETERS.join(', ')}`);
  }
  if (!secure && URL_PARAMETERS.slice(0, 4).some((name) => parameters.has(name)))
    throw badUrl('has TLS parameters, so it must use rediss');
  const db = Number(segments[0] ?? 0);
  if (!Number.isInteger(db) || db < 0 || segments.length > 1 || (kind === 'cluster' && db > 0)) {
    throw badUrl('must end with a database number, or with none on a Cluster');
  }
  const [username, ...password] = userInfo.split(':');
  const credentials = { username: decoded(username), password: decoded(password.join(':')) };
  return { topology, db, ...credentials, tls: secure ? tlsOf(parameters) : undefined };
}

export function describeAddress({ topology }: RedisAddress): string {
  if (topology.kind === 'unix') return topology.path;
  const nodes = topology.kind === 'single' ? [topology] : topology.nodes;
  const list = nodes.map(({ host, port }) => `${host}:${port}`).join(',');
  return topology.kind === 'single' ? list : `${topology.kind} ${list}`;
}
