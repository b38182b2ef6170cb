// How many calls pass Envoy's default timeout of 20 ms. Everything shares both cores, as on a small node.

import { ENVOY, mutualTls, runEnvoy } from '../support/envoy.mjs';
import { freePort, tempFile } from '../support/processes.mjs';
import { fetchPage, reloader } from './chores.mjs';
import { pin } from './cpu.mjs';
import { runH2load } from './load.mjs';
import { checked, figure, printTable, progress } from './report.mjs';
import { startServer } from './servers.mjs';

const CLIENTS = 20;
const USERS = 1000;
const WARM_UP_SECONDS = 5;
const CHORE_SECONDS = 5;

const typed = (type, fields) => ({ '@type': `type.googleapis.com/envoy.extensions.${type}`, ...fields });
const socket = (port, host = '127.0.0.1') => ({
  socket_address: { address: host, port_value: Number(port) },
});

function listener(name, port, action, filters = []) {
  const manager = typed('filters.network.http_connection_manager.v3.HttpConnectionManager', {
    stat_prefix: name,
    route_config: {
      virtual_hosts: [{ name, domains: ['*'], routes: [{ match: { prefix: '/' }, ...action }] }],
    },
    http_filters: [...filters, { name: 'router', typed_config: typed('filters.http.router.v3.Router') }],
  });
  return {
    name,
    address: socket(port),
    filter_chains: [{ filters: [{ name: 'http', typed_config: manager }] }],
  };
}

function cluster(name, address, transport) {
  const http2 = typed('upstreams.http.v3.HttpProtocolOptions', {
    explicit_http_config: { http2_protocol_options: {} },
  });
  return {
    name,
    type: 'STRICT_DNS',
    transport_socket: transport,
    typed_extension_protocol_options: { 'envoy.extensions.upstreams.http.v3.HttpProtocolOptions': http2 },
    load_assignment: { cluster_name: name, endpoints: [{ lb_endpoints: [{ endpoint: { address } }] }] },
  };
}

function configFor({ address, tls }, { front, app, admin }) {
  const { hostname, port } = new URL(`http://${address}`);
  const limit = typed('filters.http.ratelimit.v3.RateLimit', {
    domain: 'user',
    rate_limit_service: {
      transport_api_version: 'V3',
      grpc_service: { envoy_grpc: { cluster_name: 'rls' } },
    },
    rate_limits: [{ actions: [{ request_headers: { header_name: ':path', descriptor_key: 'user' } }] }],
  });
  return {
    admin: { address: socket(admin) },
    static_resources: {
      listeners: [
        listener('front', front, { route: { cluster: 'app' } }, [{ name: 'limit', typed_config: limit }]),
        listener('app', app, { direct_response: { status: 200 } }),
      ],
      clusters: [
        cluster(
          'rls',
          socket(port, hostname.replace(/[[\]]/g, '')),
          tls && mutualTls(tls.authority, tls.client),
        ),
        cluster('app', socket(app)),
      ],
    },
  };
}

async function readStats(adminPort) {
  const text = await (await fetch(`http://127.0.0.1:${adminPort}/stats`)).text();
  const stat = (name) => Number(new RegExp(`^cluster\\.${name}: (\\d+)`, 'm').exec(text)?.[1] ?? 0);
  return {
    ok: stat('app.ratelimit.ok'),
    errors: stat('app.ratelimit.error'),
    timeouts: stat('rls.upstream_rq_timeout'),
  };
}

async function drive(server, { envoyRate, envoySeconds, rules }) {
  const ports = { front: await freePort(), app: await freePort(), admin: await freePort() };
  const config = tempFile('envoy.json', JSON.stringify(configFor(server, ports)));
  const envoy = await runEnvoy(config, ports.front);
  const urls = Array.from({ length: USERS }, (_, user) => `http://127.0.0.1:${ports.front}/${user}\n`);
  const args = ['-i', tempFile('urls', urls.join('')), '-c', CLIENTS, '-m', 32, '--rps', envoyRate / CLIENTS];
  await runH2load([...args, '-D', Math.min(WARM_UP_SECONDS, envoySeconds)]);
  const before = await readStats(ports.admin);
  const reload =
    server.metricsUrl && reloader(server, { count: rules }, Math.ceil(envoySeconds / CHORE_SECONDS) + 1);
  const begun = [];
  const chores =
    reload && setInterval(() => begun.push(fetchPage(server.metricsUrl).then(reload)), CHORE_SECONDS * 1000);
  const { failed } = await runH2load([...args, '-D', envoySeconds]).finally(() => clearInterval(chores));
  const after = await readStats(ports.admin);
  await Promise.all(begun);
  await envoy.stop('SIGKILL');
  const [ok, errors, timeouts] = ['ok', 'errors', 'timeouts'].map((name) => after[name] - before[name]);
  const problem = failed > 0 ? `${failed} requests failed` : ok === 0 ? 'no answers' : undefined;
  return {
    Server: server.name,
    Calls: figure(ok + errors),
    Timeouts: figure(timeouts),
    Share: figure((100 * timeouts) / (ok + errors), 3, '%'),
    'Unchecked, for any cause': figure(errors),
    Answers: checked([{ problem }]),
  };
}

export async function behindEnvoy(specs, options) {
  if (!ENVOY) throw new Error('this part needs Envoy');
  const { cores, envoyRate, envoySeconds } = options;
  pin(process.pid, cores.both);
  const rows = [];
  for (const spec of specs) {
    progress(`${spec.name}: ${envoySeconds} s behind Envoy`);
    const server = await startServer(spec, { cores: cores.both, rules: { count: options.rules } });
    rows.push(await drive(server, options));
    await server.stop();
  }
  pin(process.pid, cores.load);
  printTable(
    `Behind Envoy with its 20 ms timeout, ${figure(envoyRate)} requests a second for ${envoySeconds} s, with ${figure(options.rules)} rules scraped and reloaded every ${CHORE_SECONDS} s`,
    rows,
  );
}
