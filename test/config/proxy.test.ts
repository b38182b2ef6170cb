import { once } from 'node:events';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { describe, expect, onTestFinished, test } from 'vitest';
import { proxyAsInGo } from '../../src/config/proxy.js';
import { ON_LOOPBACK } from '../support/drop-in.mjs';
import { start } from '../support/processes.mjs';
import { CLI, listening } from '../support/tokenwell.mjs';
import { startXds, XDS_SERVER } from '../support/xds.mjs';

// Only variables are computed here: nothing is dialled.
test.each([
  ['', 'localhost:1', 'localhost'],
  ['', '[::1]:1', '::1'],
  ['*', 'xds.test:1', 'xds.test'],
  ['a, XDS.test', 'dns:///Xds.test:1', 'Xds.test'],
  ['test', 'xds.test:1', 'xds.test'],
  ['*.test', 'https://otel.test:4317/', 'otel.test'],
  ['xds.test:1', 'xds.test:1', 'xds.test'],
  ['192.0.2.0/24,2001:db8::/32', '[2001:db8::1]:1', '2001:db8::1'],
  ['xds.test:2', 'xds.test:1', undefined],
  ['.xds.test,s.test,,', 'xds.test:1', undefined],
  ['192.0.2.0/25', '192.0.2.200:1', undefined],
])('with NO_PROXY=%s, the host of %s that is dialled directly is %s', (NO_PROXY, address, direct) => {
  const env = { HTTPS_PROXY: 'proxy.test:3128', NO_PROXY };
  proxyAsInGo(env, [address]);
  expect([env.grpc_proxy, env.no_grpc_proxy]).toEqual(['http://proxy.test:3128', direct]);
});

describe.skipIf(!XDS_SERVER || process.platform !== 'linux')('an xDS server', () => {
  // To Linux 0.0.0.0 is this machine, and to the rules for proxies it is not.
  test.each([
    ['http_proxy', '', false],
    ['https_proxy', '0.0.0.0', false],
    ['HTTPS_PROXY', 'other.test', true],
  ])('with %s set and NO_PROXY=%s is reached through the proxy: %s', async (variable, NO_PROXY, proxied) => {
    const xds = await startXds();
    xds.publish('1', { name: 'main', domain: 'd', descriptors: [] });
    const tunnels = [];
    const proxy = createServer().on('connect', (request, socket) => {
      tunnels.push(request.url);
      socket.write('HTTP/1.1 200 OK\r\n\r\n');
      const onward = connect(xds.port, '127.0.0.1');
      for (const end of [socket, onward]) end.on('error', () => {});
      socket.pipe(onward).pipe(socket);
    });
    await once(proxy.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void proxy.close());
    const address = `0.0.0.0:${xds.port}`;
    const env = {
      ...ON_LOOPBACK,
      CONFIG_TYPE: 'GRPC_XDS_SOTW',
      CONFIG_GRPC_XDS_SERVER_URL: address,
      [variable]: `http://127.0.0.1:${proxy.address().port}`,
      NO_PROXY,
    };
    await listening(start(process.execPath, [CLI, 'serve'], { env }));
    expect(tunnels).toEqual(proxied ? [address] : []);
  });
});
