import { setTimeout as sleep } from 'node:timers/promises';
import { systemClock } from '../core/clock.js';
import { messageOf } from '../core/errors.js';
import { Engine } from '../engine/engine.js';
import { WaitingRoom } from '../engine/waiting-room.js';
import type { LoadedRules } from '../rules/load-rules.js';
import { formatProblem } from '../rules/problem.js';
import { RuleSet } from '../rules/rule-set.js';
import { watchRules } from '../rules/watch-rules.js';
import type { Logger } from '../telemetry/log.js';
import { listenGrpc } from './grpc-listener.js';
import type { Listener } from './listener.js';
import { openStore } from './open-store.js';
import { Readiness } from './readiness.js';
import { createRlsHandler } from './rls-handler.js';
import { rlsService } from './rls-service.js';
import type { ServerSettings } from './settings.js';
import { turnsService } from './turns-service.js';

/** How long calls in flight get to finish at shutdown. */
const GRACE_MS = 5000;

export interface RunningServer {
  /** By listener: `grpc` and so on. */
  readonly addresses: Readonly<Record<string, string>>;
  /** Goes unready, finishes calls in flight, and saves state. */
  stop(): Promise<void>;
}

/** Puts the parts together. If it fails, the process should exit: parts already open stay so. */
export async function startServer(settings: ServerSettings, log: Logger): Promise<RunningServer> {
  const clock = systemClock;
  const { onError } = settings.store;
  const readiness = new Readiness();
  const opened = await openStore(settings, clock, log);
  const options = { ...settings.engine, onStoreError: onError === 'local' ? 'error' : onError };
  const engine = new Engine({ rules: RuleSet.empty, store: opened.store, clock, options });

  const apply = ({ ruleSet, warnings }: LoadedRules) => {
    for (const warning of warnings) log.warn(formatProblem(warning));
    engine.setRules(ruleSet);
    log.info({ rules: ruleSet.rules.length }, 'limits loaded');
  };
  const watcher = await watchRules(settings.config, {
    clock,
    mergeDomains: settings.mergeDomains,
    calendarMonths: settings.engine.calendarMonths,
    onLoad: apply,
    onError: (error) =>
      log.error(`the limits were not reloaded, and the last good ones stay:\n${messageOf(error)}`),
  });
  apply(watcher.initial);

  const handler = createRlsHandler(engine);
  const services = [rlsService(handler, log), turnsService(engine, new WaitingRoom(engine), log)];
  const listeners: Record<string, Listener> = {
    grpc: await listenGrpc({ host: settings.host, port: settings.grpcPort, services, readiness }),
  };

  return {
    addresses: Object.fromEntries(Object.entries(listeners).map(([name, { address }]) => [name, address])),
    async stop() {
      readiness.set('shutting down', true);
      await sleep(settings.drainMs);
      await Promise.all(Object.values(listeners).map((listener) => listener.close(GRACE_MS)));
      watcher.close();
      await opened.close();
    },
  };
}
