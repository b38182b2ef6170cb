import { setTimeout as sleep } from 'node:timers/promises';
import { systemClock, within } from '../base/clock.js';
import { TokenwellError } from '../base/errors.js';
import { inSlices } from '../base/slices.js';
import type { ServerSettings } from '../config/settings.js';
import { Engine } from '../engine/engine.js';
import { RlqsHub } from '../engine/rlqs/hub.js';
import { WaitingRoom } from '../engine/waiting-room.js';
import { RuleSet } from '../rules/rule-set.js';
import { restoreSnapshot } from '../rules/snapshot.js';
import { sparingWithinLimit } from '../store/sparing-store.js';
import type { Logger } from '../telemetry/log.js';
import type { LimitsSource } from './follow-limits.js';
import { adminService } from './grpc/admin-service.js';
import { connectionMetrics } from './grpc/connection-metrics.js';
import { outliveLateRefusals } from './grpc/direct-connection.js';
import { listenGrpc } from './grpc/listener.js';
import { newsService } from './grpc/news-service.js';
import { rlqsMetrics, rlqsService } from './grpc/rlqs-service.js';
import { turnsService } from './grpc/turns-service.js';
import { listenHttp } from './http/listener.js';
import type { Listener } from './listener.js';
import { startMonitoring } from './monitoring.js';
import { openStore } from './open-store.js';
import { Readiness } from './readiness.js';
import { createRlsHandler } from './rls/handler.js';
import { StoreReadiness } from './store-readiness.js';

/** How long calls in flight get to finish at shutdown. */
const GRACE_MS = 5000;
/** For all of a shutdown that waits on others. With the default drain, it is within Docker's ten seconds. */
const SHUTDOWN_MS = 7000;
const NO_DOMAIN = 'no domain has limits';

/** Stands in until the first limits arrive. It fails each call, where an empty set would allow it. */
class PendingRules extends RuleSet {
  override match(): never {
    throw new TokenwellError('UNAVAILABLE', 'no limits have been loaded yet');
  }
}

export interface RunningServer {
  /** By listener: `grpc` and so on. */
  readonly addresses: Readonly<Record<string, string>>;
  /** Goes unready, finishes calls in flight, and saves state. */
  stop(): Promise<void>;
}

/** Puts the parts together. If it fails, the process should exit: parts already open stay so. */
export async function startServer(
  settings: ServerSettings,
  source: LimitsSource,
  log: Logger,
): Promise<RunningServer> {
  const clock = systemClock;
  const { token, health, mergeDomains } = settings;
  const { onError } = settings.store;
  const readiness = new Readiness();
  const monitoring = await startMonitoring(settings.telemetry, { clock, log });
  const opened = await openStore(settings, clock, log);
  const storeHealth = new StoreReadiness(opened.remote, {
    needsStore: health.needsStore,
    referenceKeys: settings.engine.referenceKeys === true,
    hasPerSecondStore: settings.store.perSecondRedis !== undefined,
    readiness,
    clock,
    log,
  });
  const options = { ...settings.engine, onStoreError: onError === 'local' ? 'error' : onError };
  const store = settings.store.spareWithinLimit ? sparingWithinLimit(opened.store) : opened.store;
  const rules = new PendingRules(new Map(), []);
  const engine = new Engine({ rules, store, clock, options, observer: monitoring.observer });

  readiness.set(NO_DOMAIN, health.needsDomain);
  const limits = await source({
    async onLoad(snapshot) {
      const ruleSet = await inSlices(clock, restoreSnapshot(snapshot, { ...options, mergeDomains }));
      engine.setRules(ruleSet);
      await storeHealth.setRules(ruleSet.rules);
      const empty = ruleSet.domains.length === 0;
      readiness.set(NO_DOMAIN, health.needsDomain && empty);
      await monitoring.rulesLoaded(ruleSet);
      if (empty) log.warn(`${NO_DOMAIN}, so every call is allowed`);
      else log.info({ rules: ruleSet.rules.length }, 'limits loaded');
    },
    onError: monitoring.rulesFailed,
  });
  await storeHealth.start();

  const { onIncident } = monitoring;
  const room = new WaitingRoom(engine);
  const rlqs = new RlqsHub(engine);
  const handler = monitoring.instrument(createRlsHandler(engine, settings.response), engine);
  const services = [
    rlqsService(rlqs, { clock, log }),
    turnsService(engine, room, { log, onIncident }),
    newsService(engine, { onIncident }),
    adminService(engine, token, log),
  ];
  outliveLateRefusals(log);
  const grpc = await listenGrpc({
    ...settings.grpc,
    handler,
    services,
    readiness,
    token,
    clock,
    log,
    onIncident,
  });
  monitoring.addMetrics(() => [...rlqsMetrics(rlqs), ...connectionMetrics(grpc.counts())]);
  const listeners: Record<string, Listener> = {
    grpc,
    http: await listenHttp({ address: settings.http, handler, readiness, token, log }),
    ...(await monitoring.listen({ engine, room, readiness, token })),
  };

  async function finishWork(): Promise<void> {
    await Promise.all(Object.values(listeners).map((listener) => listener.close(GRACE_MS)));
    await Promise.all([rlqs.settled(), monitoring.close()]);
  }

  return {
    addresses: {
      ...Object.fromEntries(Object.entries(listeners).map(([name, { address }]) => [name, address])),
      ...(grpc.fastAddress && { fast: grpc.fastAddress }),
    },
    async stop() {
      readiness.set('shutting down', true);
      await sleep(settings.drainMs);
      limits.close();
      storeHealth.stop();
      await within(clock, SHUTDOWN_MS, finishWork());
      await opened.close();
    },
  };
}
