// The addresses that envoyproxy/ratelimit's Redis client takes in REDIS_URL, and Tokenwell's own URLs.
import {
  parseEndpoint,
  parseRedisUrl,
  type RedisAddress,
  URL_PARAMETERS,
} from '../../store/redis/redis-address.js';
import { socketPathAsInGo } from './hosts.js';

export interface UrlContext {
  readonly type: 'single' | 'sentinel' | 'cluster';
  /** Undefined to tell a socket from a port by the look of the address. */
  readonly unix: boolean | undefined;
  onIgnored(parameter: string): void;
}

const REDIS_PORT = 6379;
const SENTINEL_PORT = 26379;
const LOGIN_PARAMETERS = ['username', 'password', 'db'];
/** Up to the next comma, unless that is in a URL's password. */
const LIST_ITEM = /\s*\w+:\/\/(?:(?!,\s*\w+:\/\/)[^?])*@[^,]*|[^,]+/g;

/** To Go, an address with no host is on this machine. */
const withHost = (address: string) => address.replace(/(^|@|\/\/)(:\d+)(?=\/\d*$|$)/, '$1localhost$2');

/** `host:port`, or a URL whose query may hold the user, the password and the database. */
function parseNode(text: string, defaultPort: number, { onIgnored }: UrlContext): RedisAddress {
  if (!text.includes('://'))
    return { topology: { kind: 'single', ...parseEndpoint(withHost(text), defaultPort) }, db: 0 };
  const [, base = '', query] = /^([^?]*)\??(.*)$/s.exec(text.replace(/#[^@]*$/, '')) ?? [];
  const parameters = new URLSearchParams(query);
  const own = new URLSearchParams([...parameters].filter(([name]) => URL_PARAMETERS.includes(name)));
  for (const name of parameters.keys())
    if (!own.has(name) && !LOGIN_PARAMETERS.includes(name)) onIgnored(name);
  const db = /\/\d+$/.test(base) ? undefined : parameters.get('db');
  const url = db ? `${withHost(base).replace(/\/$/, '')}/${db}` : withHost(base);
  const address = parseRedisUrl(`${url}?${own}`, defaultPort);
  return {
    ...address,
    username: address.username ?? (parameters.get('username') || undefined),
    password: address.password ?? (parameters.get('password') || undefined),
  };
}

/** All the nodes share one login: that of the first that has one. */
function parseNodes(texts: readonly string[], defaultPort: number, context: UrlContext) {
  const addresses = texts.map((text) => parseNode(text, defaultPort, context));
  const { username, password } = addresses.find((node) => node.username || node.password) ?? {};
  return {
    nodes: addresses.flatMap(({ topology }) =>
      topology.kind === 'single' ? [{ host: topology.host, port: topology.port }] : [],
    ),
    login: { username, password },
    db: Math.max(...addresses.map(({ db }) => db)),
    tls: addresses.findLast(({ tls }) => tls)?.tls,
  };
}

export function parseRedisVariable(text: string, context: UrlContext): RedisAddress {
  if (/^\w+\+\w+:\/\//.test(text)) return parseRedisUrl(text);
  // One scheme before several hosts is Tokenwell's own form, whose path and query are for them all.
  if (
    context.type === 'cluster' &&
    /^\w+:\/\/[^/?]*,[^/?]*[/?](?!\/)/.test(text) &&
    text.split('://').length === 2
  )
    return parseRedisUrl(text.replace(':', '+cluster:'));
  const items = (text.match(LIST_ITEM) ?? []).map((item) => item.trim()).filter(Boolean);
  const isUrl = /^\s*\w+:\/\//.test(text);
  if (context.type === 'cluster') {
    const { nodes, login, db, tls } = parseNodes(items, REDIS_PORT, context);
    if (nodes.length === 0) throw new Error("it must be each node's host:port, with commas between them");
    if (db > 0) throw new Error('a Cluster has no database but 0');
    return { topology: { kind: 'cluster', nodes }, db, tls, ...login };
  }
  if (context.type === 'sentinel' && !isUrl) {
    const [name = '', ...sentinels] = items;
    if (sentinels.length === 0)
      throw new Error("it must be the primary's name, then each Sentinel's host:port");
    const { nodes, login, db, tls } = parseNodes(sentinels, SENTINEL_PORT, context);
    return { topology: { kind: 'sentinel', nodes, name, auth: login }, db, tls };
  }
  if (isUrl || !(context.unix ?? !/:\d+$/.test(text))) return parseNode(text.trim(), REDIS_PORT, context);
  return { topology: { kind: 'unix', path: socketPathAsInGo(text) }, db: 0 };
}
