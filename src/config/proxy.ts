// grpc-js and Go read the proxy variables differently: grpc-js takes `http_proxy`, and no name in capitals.
// It puts its own two variables before all others, so those are set to what Go would make of the rest.
import ipaddr from 'ipaddr.js';

/** Of `host:port`, `[::1]:port`, `dns:///host:port` or a URL. */
function hostAndPort(address: string): { host: string; port: string | undefined } {
  const bare = address.trim().replace(/^dns:(\/\/[^/]*\/)?|^https?:\/\//, '');
  const [, bracketed, plain, port] = /^(?:\[(.+)\]|([^:/]*))(?::(\d+))?(?:\/.*)?$/.exec(bare) ?? [];
  return { host: bracketed ?? plain ?? bare, port };
}

function isInRange(host: string, range: string): boolean {
  const [address, [network, bits]] = [ipaddr.parse(host), ipaddr.parseCIDR(range)];
  return address.kind() === network.kind() && address.match(network, bits);
}

/** An item of NO_PROXY is `*`, a range, an address, a name with all under it, or `.name` for only those under. */
function covers(item: string, address: string): boolean {
  const { host, port } = hostAndPort(address.toLowerCase());
  if (item === '*') return true;
  if (ipaddr.isValidCIDR(item)) return ipaddr.isValid(host) && isInRange(host, item);
  const listed = hostAndPort(item.replace(/^\*\./, '.'));
  if (listed.host === '' || (listed.port && listed.port !== port)) return false;
  return host === listed.host || host.endsWith(listed.host.replace(/^\.?/, '.'));
}

/** Has grpc-js dial those of these addresses directly that are local, or that NO_PROXY covers. */
export function exemptFromProxy(env: NodeJS.ProcessEnv, addresses: readonly string[]): void {
  const items = ['localhost,127.0.0.0/8,::1', env.NO_PROXY, env.no_proxy].join().split(',');
  const direct = addresses.filter((address) =>
    items.some((item) => covers(item.trim().toLowerCase(), address)),
  );
  const hosts = direct.map((address) => hostAndPort(address).host);
  // To grpc-js, an empty item matches every host.
  const list = [...(env.no_grpc_proxy || env.no_proxy || '').split(','), ...hosts].filter(Boolean);
  if (list.length > 0) env.no_grpc_proxy = [...new Set(list)].join();
}

/** As the reference does: these addresses are reached through HTTPS_PROXY or directly, never through `http_proxy`. */
export function proxyAsInGo(env: NodeJS.ProcessEnv, addresses: readonly string[]): void {
  const proxy = env.grpc_proxy || env.HTTPS_PROXY || env.https_proxy;
  if (proxy) env.grpc_proxy = proxy.includes('://') ? proxy : `http://${proxy}`;
  else delete env.http_proxy;
  exemptFromProxy(env, addresses);
}
