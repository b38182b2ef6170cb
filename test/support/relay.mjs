// A TCP relay on loopback: a network with a delay, or a Service in front of pods.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';

/** New connections go to `relay.target`, which may be changed. `delayMs` applies each way. */
export async function startRelay(target, { delayMs = 0 } = {}) {
  const relay = { target, connections: 0 };
  const later = (action) => setTimeout(action, delayMs);
  const carry = (from, to) => {
    from.on('data', (chunk) => later(() => to.write(chunk))).on('end', () => later(() => to.end()));
    from.on('error', () => later(() => to.destroy())).unref();
  };
  const server = createServer({ noDelay: true, allowHalfOpen: true }, (client) => {
    relay.connections++;
    const upstream = connect({ host: '127.0.0.1', port: relay.target, noDelay: true, allowHalfOpen: true });
    carry(client, upstream);
    carry(upstream, client);
  });
  await once(server.listen(0, '127.0.0.1').unref(), 'listening');
  const { port } = server.address();
  return Object.assign(relay, { port, address: `127.0.0.1:${port}` });
}
