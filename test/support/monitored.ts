import { onTestFinished } from 'vitest';
import { Engine } from '../../src/engine/engine.js';
import { WaitingRoom } from '../../src/engine/waiting-room.js';
import { parseRules } from '../../src/rules/files/load-rules.js';
import { startMonitoring } from '../../src/server/monitoring.js';
import { Readiness } from '../../src/server/readiness.js';
import { VirtualClock } from '../../src/sim/virtual-clock.js';
import { MemoryStore } from '../../src/store/memory/memory-store.js';
import { createLogger } from '../../src/telemetry/log.js';
import { DEFAULT_MAX_METRIC_VALUES } from '../../src/telemetry/settings.js';
import { callOf, descriptor } from './rls-client.js';

/** The samples of a Prometheus page, by `name{labels}`. */
export function parseSamples(text) {
  const lines = text.split('\n').filter((line) => line !== '' && !line.startsWith('#'));
  return Object.fromEntries(
    lines.map((line) => [line.slice(0, line.lastIndexOf(' ')), Number(line.split(' ').at(-1))]),
  );
}

/** An engine on a virtual clock, with monitoring and its debug port. It closes when the test ends. */
export async function monitored(limits, { settings = {}, token, options, maxKeys } = {}) {
  const clock = new VirtualClock();
  const logs = [];
  const log = createLogger({ level: 'info', format: 'text' }, { write: (line) => logs.push(line) });
  const debug = { host: '127.0.0.1', port: 0 };
  const monitoring = await startMonitoring(
    { debug, nearLimitRatio: 0.8, maxMetricValues: DEFAULT_MAX_METRIC_VALUES, ...settings },
    { clock, log },
  );
  const store = new MemoryStore({ clock, maxKeys });
  const engine = new Engine({
    rules: parseRules(limits).ruleSet,
    store,
    clock,
    options,
    observer: monitoring.observer,
  });
  await monitoring.rulesLoaded(engine.context.rules);
  const room = new WaitingRoom(engine);
  const listeners = await monitoring.listen({ engine, room, readiness: new Readiness(), token });
  onTestFinished(async () => {
    await Promise.all([...Object.values(listeners).map((listener) => listener.close(0)), monitoring.close()]);
  });

  const url = `http://${listeners.debug.address}`;
  const get = async (path) => (await fetch(url + path)).text();
  const post = async (path, query) =>
    (await fetch(url + path, { method: 'POST', body: JSON.stringify(query) })).json();
  return {
    ...{ clock, logs, monitoring, engine, room, listeners, url, get, post },
    hit: (fields, extra = {}, domain = 'api') => engine.decide(callOf(domain, descriptor(fields, extra))),
    pass: (ms) => clock.runTo(clock.monotonicMs() + ms),
    metrics: async () => parseSamples(await get('/metrics')),
    stats: async () => parseSamples((await get('/stats')).replaceAll(': ', ' ')),
    status: (query = {}) => post('/page/status', query),
    reload(text) {
      engine.setRules(parseRules(text).ruleSet);
      monitoring.rulesLoaded(engine.context.rules);
    },
  };
}

/** A limit file for the domain `api`, from its descriptors. */
export const limitsOf = (...descriptors) => JSON.stringify({ domain: 'api', descriptors });
export const perDay = (requests) => ({ rate_limit: { unit: 'day', requests_per_unit: requests } });
