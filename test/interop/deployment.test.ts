// No container engine is needed: the commands and settings in the files run as processes on loopback.
import { existsSync, readFileSync, symlinkSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { parse, parseAllDocuments } from 'yaml';
import { mountConfigMap, ON_LOOPBACK, postJson, runtimeFolder } from '../support/drop-in.mjs';
import { ENVOY, startEnvoy } from '../support/envoy.mjs';
import { awayFromEdge, eventually, run, start, tempFolder } from '../support/processes.mjs';
import { command, REDIS, startRedis } from '../support/redis.mjs';
import { settingsOf } from '../support/settings.js';
import { CLI, FREE_PORTS, listening, PATIENT, portOf } from '../support/tokenwell.mjs';
import { ROOT } from '../support/tools.mjs';

const read = (path) => readFileSync(join(ROOT, path), 'utf8');

/** A PATH like the image's. */
function imagePath() {
  const bin = tempFolder();
  symlinkSync(CLI, join(bin, 'tokenwell'));
  return [bin, dirname(process.execPath)].join(delimiter);
}

function startContainer([program, ...args], env, { redis, config }) {
  const local = {
    TOKENWELL_HOST: '127.0.0.1',
    TOKENWELL_STORE: redis.url,
    TOKENWELL_CONFIG: config,
  };
  return listening(
    start(program, args, { env: { ...env, ...FREE_PORTS, ...PATIENT, ...local, PATH: imagePath() } }),
  );
}

const portsOf = ({ grpc, http, telemetry }) => ({
  grpc: grpc.address.port,
  http: http.port,
  debug: telemetry.debug.port,
});

test('the Dockerfile copies only what exists and is let in, and does not run as root', () => {
  const dockerfile = read('Dockerfile');
  const sources = [...dockerfile.matchAll(/^COPY (?!--from)(.*) \S+$/gm)].flatMap(([, list]) =>
    list.split(' '),
  );
  expect(sources).toContain('envoy/ratelimit.sh');
  for (const source of sources) {
    expect(existsSync(join(ROOT, source)), source).toBe(true);
    expect(read('.dockerignore').split('\n')).toContain(`!${source.split('/')[0]}`);
  }
  expect(dockerfile).toMatch(/^USER [1-9]\d*/m);
  expect(dockerfile).toContain(`ln -s /app/${JSON.parse(read('package.json')).bin.tokenwell} `);
});

describe.skipIf(!REDIS)('run as processes', () => {
  test("the image's /bin/ratelimit serves in drop-in mode, and takes SIGTERM itself", async () => {
    const redis = await startRedis();
    const folder = runtimeFolder(read('envoy/limits/demo.yaml'));
    const env = { ...ON_LOOPBACK, ...PATIENT, ...folder, REDIS_URL: redis.address, PATH: imagePath() };
    const server = await listening(start(join(ROOT, 'envoy/ratelimit.sh'), [], { env }));
    await postJson(server, 'demo', [{ tenant: 'acme' }]);
    expect(await command(redis, 'KEYS', '*')).toEqual([expect.stringMatching(/^demo_tenant_acme_\d+$/)]);
    expect(await server.stop()).toBe(0);
  });

  test("the image's entry point ignores the reference's arguments, runs other commands, and exits on SIGHUP", async () => {
    expect(read('Dockerfile')).toMatch(/^ENTRYPOINT \["\/bin\/ratelimit"\]\n$/m);
    const entryPoint = join(ROOT, 'envoy/ratelimit.sh');
    const folder = runtimeFolder(read('envoy/limits/demo.yaml'));
    const env = {
      ...ON_LOOPBACK,
      ...PATIENT,
      ...folder,
      REDIS_URL: (await startRedis()).address,
      PATH: imagePath(),
    };
    const args = ['start', '--someFlag=secret', '-v', '--shadow-mode'];
    const server = await listening(start(entryPoint, args, { env }));
    await eventually(async () => (await postJson(server, 'demo', [{ tenant: 'acme' }])).status === 200);
    expect(await server.stop('SIGHUP')).toBe(0);
    expect(server.stderr).toMatch(/shadow mode is on.*unknown arguments are ignored: … --someFlag -v\n/s);
    const own = await run(entryPoint, ['tokenwell', 'serve', '--someFlag=x'], { env });
    expect(own).toMatchObject({ code: 1, stderr: expect.stringContaining('unknown option') });
  });

  test.skipIf(!ENVOY)("the Compose file's replicas hold Envoy to one limit", async () => {
    const { services } = parse(read('envoy/compose.yaml'));
    const { command: words, environment, volumes, deploy, healthcheck } = services.tokenwell;
    const settings = settingsOf(environment, ...words.slice(2));
    const [limits, mountedAt] = volumes[0].split(':');
    expect(settings.limits.path).toBe(mountedAt);
    expect(services).toHaveProperty(settings.store.redis.topology.host);

    const redis = await startRedis({ args: services.redis.command.slice(1) });
    const config = join(ROOT, 'envoy', limits);
    const replicas = await Promise.all(
      Array.from({ length: deploy.replicas }, () => startContainer(words, environment, { redis, config })),
    );
    const probe = healthcheck.test.slice(2).map((word) => word.replace(/127.0.0.1:\d+/, replicas[0].http));
    expect(healthcheck.test.at(-1)).toContain(`:${settings.http.port}/`);
    expect((await run(process.execPath, probe)).code).toBe(0);

    const [file, envoyMount] = services.envoy.volumes[0].split(':');
    expect(services.envoy.command).toContain(envoyMount);
    const [endpoint, port] = /.*address: tokenwell, port_value: (\d+).*\n/.exec(read(join('envoy', file)));
    const [listener] = Object.entries(portsOf(settings)).find(([, number]) => number === Number(port));
    const endpoints = replicas.map((_, index) =>
      endpoint.replace('tokenwell', '127.0.0.1').replace(port, index),
    );
    const envoy = await startEnvoy({
      file,
      ports: Object.fromEntries(replicas.map((replica, index) => [index, portOf(replica[listener])])),
      edit: (text) => text.replace('0.0.0.0', '127.0.0.1').replace(endpoint, endpoints.join('')),
    });
    const get = (user) => fetch(envoy.url, { headers: { 'x-user': user } });
    await eventually(async () => (await get('warm-up')).headers.has('x-ratelimit-limit'));
    await awayFromEdge(60_000, 5000);
    const responses = await Promise.all(Array.from({ length: 12 }, () => get('ada')));
    expect(responses.map(({ status }) => status).sort()).toEqual([
      ...Array(5).fill(200),
      ...Array(7).fill(429),
    ]);

    await replicas[0].stop();
    expect((await run(process.execPath, probe)).code).toBe(1);
  });

  test("the Kubernetes pod serves its ConfigMap's limits and answers its probes", async () => {
    const objects = parseAllDocuments(read('envoy/kubernetes.yaml')).map((document) => document.toJS());
    const find = (kind, name) =>
      objects.find((object) => object.kind === kind && object.metadata.name === name);
    const { metadata, spec } = find('Deployment', 'tokenwell').spec.template;
    const [container] = spec.containers;
    const env = Object.fromEntries(container.env.map(({ name, value }) => [name, value]));
    const settings = settingsOf(env, ...container.command.slice(2));
    const ports = Object.fromEntries(container.ports.map(({ name, containerPort }) => [name, containerPort]));
    expect(ports).toEqual(portsOf(settings));
    expect(settings.limits.path).toBe(container.volumeMounts[0].mountPath);
    const { host, port } = settings.store.redis.topology;
    expect(find('Service', host).spec.ports[0].port).toBe(port);
    const service = find('Service', 'tokenwell').spec;
    expect(service.selector).toEqual(metadata.labels);
    // A headless Service does not translate ports.
    for (const { port, targetPort } of service.ports) expect(ports[targetPort]).toBe(port);

    const config = tempFolder();
    mountConfigMap(config, find('ConfigMap', spec.volumes[0].configMap.name).data);
    const server = await startContainer(container.command, env, { redis: await startRedis(), config });
    for (const { httpGet } of [container.readinessProbe, container.livenessProbe]) {
      expect((await fetch(`http://${server[httpGet.port]}${httpGet.path}`)).status).toBe(200);
    }
    expect((await postJson(server, 'demo', [{ user: 'ada' }])).statuses[0].limitRemaining).toBe(4);
    expect(Number(metadata.annotations['prometheus.io/port'])).toBe(ports.debug);
    expect((await fetch(`http://${server.debug}/metrics`)).status).toBe(200);
  });
});
