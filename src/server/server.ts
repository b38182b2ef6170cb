import { setTimeout as sleep } from 'node:timers/promises';
import { systemClock } from '../core/clock.js';
import { messageOf } from '../core/errors.js';
import { Engine } from '../engine/engine.js';
import { QuotaHub } from '../engine/quota/quota-hub.js';
import { sparingWithinLimit } from '../engine/sparing-store.js';
import { WaitingRoom } from '../engine/waiting-room.js';
import { formatProblem } from '../rules/problem.js';
import type { Logger } from '../telemetry/log.js';
import { adminService } from './admin-service.js';
import { listenFast } from './fast/fast-listener.js';
import { fastMetrics } from './fast-metrics.js';
import { followLimits, PENDING_RULES } from './follow-limits.js';
import { listenGrpc } from './grpc-listener.js';
import { listenHttp } from './http-listener.js';
import type { Listener } from './listener.js';
import { startMonitoring } from './monitoring.js';
import { openStore } from './open-store.js';
import { Readiness } from './readiness.js';
import { rlqsMetrics, rlqsService } from './rlqs-service.js';
import { createRlsHandler } from './rls-handler.js';
import { rlsService } from './rls-service.js';
import type { ServerSettings } from './settings.js';
import { followStoreHealth } from './store-readiness.js';
import { turnsService } from './turns-service.js';

/** How long calls in flight get to finish at shutdown. */
const GRACE_MS = 5000;
const NO_DOMAIN = 'no domain has limits';

export interface RunningServer {
  /** By listener: `grpc` and so on. */
  readonly addresses: Readonly<Record<string, string>>;
  /** Goes unready, finishes calls in flight, and saves state. */
  stop(): Promise<void>;
}

/** Puts the parts together. If it fails, the process should exit: parts already open stay so. */
export async function startServer(settings: ServerSettings, log: Logger): Promise<RunningServer> {
  const clock = systemClock;
  const { token, health } = settings;
  const { onError } = settings.store;
  const readiness = new Readiness();
  const monitoring = await startMonitoring(settings.telemetry, { clock, log });
  const opened = await openStore(settings, clock, log);
  const storeHealth = followStoreHealth(opened.store, { needsStore: health.needsStore, readiness, clock });
  const options = { ...settings.engine, onStoreError: onError === 'local' ? 'error' : onError };
  const store = settings.store.spareWithinLimit ? sparingWithinLimit(opened.store) : opened.store;
  const engine = new Engine({ rules: PENDING_RULES, store, clock, options, observer: monitoring.observer });

  readiness.set(NO_DOMAIN, health.needsDomain);
  const limits = await followLimits(settings, {
    clock,
    log,
    onLoad({ ruleSet, warnings }) {
      for (const warning of warnings) log.warn(formatProblem(warning));
      engine.setRules(ruleSet);
      monitoring.rulesLoaded();
      const empty = ruleSet.domains.length === 0;
      readiness.set(NO_DOMAIN, health.needsDomain && empty);
      if (empty) log.warn(`${NO_DOMAIN}, so every call is allowed`);
      else log.info({ rules: ruleSet.rules.length }, 'limits loaded');
    },
    onError(error) {
      monitoring.rulesFailed(error);
      log.error(`the limits were not reloaded, and the last good ones stay:\n${messageOf(error)}`);
    },
  });

  const room = new WaitingRoom(engine);
  const quotas = new QuotaHub(engine);
  monitoring.addMetrics(() => rlqsMetrics(quotas));
  const handler = monitoring.instrument(createRlsHandler(engine, { ...settings.response, token }));
  const services = [
    rlsService(handler, log),
    rlqsService(quotas, log),
    turnsService(engine, room, log),
    adminService(engine, settings, log),
  ];
  const listeners: Record<string, Listener> = {
    grpc: await listenGrpc({ ...settings.grpc, services, readiness, token, clock, log }),
    http: await listenHttp({ address: settings.http, handler, readiness, token, log }),
    ...(await monitoring.listen({ engine, room, readiness, token })),
  };
  if (settings.fast) {
    const fast = await listenFast({ ...settings.fast, handler, readiness, log });
    monitoring.addMetrics(() => fastMetrics(fast.counts()));
    listeners.fast = fast;
  }

  return {
    addresses: Object.fromEntries(Object.entries(listeners).map(([name, { address }]) => [name, address])),
    async stop() {
      readiness.set('shutting down', true);
      await sleep(settings.drainMs);
      await Promise.all(Object.values(listeners).map((listener) => listener.close(GRACE_MS)));
      await quotas.settled();
      limits.close();
      storeHealth.cancel();
      await Promise.all([opened.close(), monitoring.close()]);
    },
  };
}
