import { toBytes } from '../../src/base/bytes.js';
import { systemClock } from '../../src/base/clock.js';
import { Connection } from '../../src/sdk/connection.js';
import { RemoteService } from '../../src/sdk/remote-service.js';

/** `{ user: 'ada' }` as a descriptor; `extra` adds a cost, an override or a refund. */
export function descriptor(fields, extra = {}) {
  const entries = Object.entries(fields).map(([key, value]) => ({
    key: toBytes(key),
    value: toBytes(value),
  }));
  return { entries, ...extra };
}

export function callOf(domain, ...descriptors) {
  return { domain, descriptors, cost: 0 };
}

/** A gRPC client with a long timeout, for tests that are not about timeouts. */
export function connect(address, options = {}) {
  const connection = new Connection({ addresses: [address], timeoutMs: 20_000, ...options });
  return Object.assign(new RemoteService(connection, systemClock), {
    connection,
    close: () => connection.close(),
  });
}
