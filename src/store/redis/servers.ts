import { setTimeout as sleep } from 'node:timers/promises';
import { nodeAddress, type ServerAddress } from './client.js';
import { Connection, type ConnectionOptions } from './connection.js';
import type { Endpoint, RedisAddress } from './redis-address.js';
import { reasonOf } from './refusal.js';

/** The servers of one deployment. */
export interface Servers {
  /** Those that hold keys. */
  readonly primaries: readonly Connection[];
  /** Why none is known, once that has been tried. */
  readonly problem?: string | undefined;
  ownerOf(hashSlot: number): Connection | undefined;
  /** The server that a MOVED or ASK points to. Only a Cluster's address lets us go there. */
  redirect(hashSlot: number, target: Endpoint, lasting: boolean): Connection | undefined;
  /** On a Cluster, each node's in turn. */
  nextAddress(): ServerAddress;
  close(): void;
}

const REFRESH_MS = 5000;
/** While a primary is failing, or after a MOVED. */
const HURRIED_REFRESH_MS = 100;
/** A frozen node must not hold up the news of its successor for long. */
const REFRESH_TIMEOUT_MS = 1000;

type SlotRange = [first: number, last: number, ...nodes: [host: string | null, port: number][]];

/**
 * A Cluster's primaries, by hash slot. ioredis's own Cluster client cannot send one script for a whole
 * node, and fails every command for a node while that is being dialled again.
 */
class ClusterServers implements Servers {
  primaries: readonly Connection[] = [];
  problem: string | undefined;
  readonly #address: RedisAddress;
  readonly #seeds: readonly Endpoint[];
  readonly #options: ConnectionOptions;
  readonly #connections = new Map<string, Connection>();
  #owners: Connection[] = [];
  #known: readonly Endpoint[];
  #nodesNamed = 0;
  #refreshAtMs = 0;
  #closed = false;

  constructor(address: RedisAddress, seeds: readonly Endpoint[], options: ConnectionOptions) {
    this.#address = address;
    this.#seeds = seeds;
    this.#known = seeds;
    this.#options = options;
    void this.#follow();
  }

  ownerOf(hashSlot: number): Connection | undefined {
    return this.#owners[hashSlot];
  }

  redirect(hashSlot: number, target: Endpoint, lasting: boolean): Connection | undefined {
    if (this.#closed) return undefined;
    const connection = this.#connectionTo(target);
    if (lasting) {
      this.#owners[hashSlot] = connection;
      this.#refreshAtMs = 0;
    }
    return connection;
  }

  nextAddress(): ServerAddress {
    return nodeAddress(this.#address, this.#nextNode());
  }

  close(): void {
    this.#closed = true;
    for (const connection of this.#connections.values()) connection.close();
  }

  #nextNode(): Endpoint {
    return this.#known[this.#nodesNamed++ % this.#known.length] ?? { host: '', port: 0 };
  }

  #connectionTo(node: Endpoint): Connection {
    const name = `${node.host}:${node.port}`;
    const connection =
      this.#connections.get(name) ?? new Connection(nodeAddress(this.#address, node), this.#options);
    this.#connections.set(name, connection);
    return connection;
  }

  async #follow(): Promise<void> {
    for (; !this.#closed; await sleep(HURRIED_REFRESH_MS, undefined, { ref: false })) {
      if (performance.now() < this.#refreshAtMs && !this.primaries.some(({ failure }) => failure)) continue;
      this.#refreshAtMs = performance.now() + REFRESH_MS;
      let problem: string | undefined;
      for (let tries = this.#known.length; tries > 0 && !this.#closed; tries--) {
        problem = await this.#learnFrom(this.#nextNode()).then(() => undefined, reasonOf);
        if (!problem) break;
      }
      if (problem) this.#refreshAtMs = 0;
      this.problem = this.primaries.length === 0 ? problem : undefined;
      this.#options.onChange?.();
    }
  }

  async #learnFrom(asked: Endpoint): Promise<void> {
    const side = new Connection(nodeAddress(this.#address, asked), { timeoutMs: REFRESH_TIMEOUT_MS });
    const ranges = (await side.send('cluster', ['slots']).finally(() => side.close())) as SlotRange[];
    if (ranges.length === 0) throw new Error('no node serves any hash slot');
    if (this.#closed) return;
    const owners: Connection[] = [];
    const primaries = new Set<Connection>();
    const known = new Map(this.#seeds.map((seed) => [`${seed.host}:${seed.port}`, seed]));
    for (const [first, last, ...listed] of ranges) {
      // A node that has met no other does not know its own address.
      const nodes = listed.map(([host, port]) => ({ host: host || asked.host, port }));
      for (const node of nodes) known.set(`${node.host}:${node.port}`, node);
      const primary = this.#connectionTo(nodes[0] ?? asked);
      primaries.add(primary);
      for (let hashSlot = first; hashSlot <= last; hashSlot++) owners[hashSlot] = primary;
    }
    this.#owners = owners;
    this.#known = [...known.values()];
    this.primaries = [...primaries];
    for (const [name, connection] of this.#connections) {
      if (primaries.has(connection)) continue;
      this.#connections.delete(name);
      connection.closeWhenIdle();
    }
  }
}

export function connectServers(address: RedisAddress, options: ConnectionOptions): Servers {
  const { topology } = address;
  if (topology.kind === 'cluster') return new ClusterServers(address, topology.nodes, options);
  const only = new Connection({ ...address, topology }, options);
  return {
    primaries: [only],
    ownerOf: () => only,
    redirect: () => undefined,
    nextAddress: () => ({ ...address, topology }),
    close: () => only.close(),
  };
}
