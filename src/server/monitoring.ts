import type { Clock } from '../base/clock.js';
import { inSlices } from '../base/slices.js';
import type { Observer } from '../engine/context.js';
import type { Engine } from '../engine/engine.js';
import type { WaitingRoom } from '../engine/waiting-room.js';
import type { RuleSet } from '../rules/rule-set.js';
import { activityOf, ruleActivityOf } from '../telemetry/activity.js';
import { logCall } from '../telemetry/call-log.js';
import type { OnIncident } from '../telemetry/incidents.js';
import type { Logger } from '../telemetry/log.js';
import type { MappedTimer } from '../telemetry/mapper/mapped-timer.js';
import type { Metric } from '../telemetry/metric.js';
import { ownMetrics, type ServerState } from '../telemetry/own-metrics.js';
import { Recorder } from '../telemetry/recorder.js';
import { referenceMetrics, referenceStats } from '../telemetry/reference-stats.js';
import type { TelemetrySettings } from '../telemetry/settings.js';
import { startStatsd } from '../telemetry/statsd.js';
import { listenRoutes, type Route } from './debug/listener.js';
import { pageRoutes } from './debug/page-routes.js';
import { configRoute, metricsRoute, statsRoute } from './debug/text-routes.js';
import type { Listener } from './listener.js';
import type { Readiness } from './readiness.js';
import type { RlsHandler } from './rls/handler.js';
import { createGather, type Reporters } from './workers/gather.js';

/** The parts of a server that monitoring reads. */
export interface Watched {
  readonly engine: Engine;
  readonly room: Pick<WaitingRoom, 'size' | 'overflows'>;
  readonly readiness: Readiness;
  /** When set, every route that gives data asks for it. */
  readonly token?: string | undefined;
}

export interface Monitoring {
  /** For the engine. */
  readonly observer: Observer;
  readonly onIncident: OnIncident;
  /** Counts, times, logs and traces the calls of an engine's handler. */
  instrument(handler: RlsHandler, engine: Engine): RlsHandler;
  /** To be called once the engine has the new rules. */
  rulesLoaded(ruleSet: RuleSet): Promise<void>;
  rulesFailed(message: string): void;
  /** Adds to `/metrics`. `collect` runs at each scrape; `counter` and `gauge` make its items. */
  addMetrics(collect: () => Metric[]): void;
  /** Opens `debug`, and `prometheus` when the settings ask for it. The caller closes them. */
  listen(watched: Watched): Promise<Record<string, Listener>>;
  /** Sends the last stats and spans. */
  close(): Promise<void>;
}

function stateOf({ engine, room, readiness }: Watched): ServerState {
  const { rules, store } = engine.context;
  return {
    ready: readiness.ready,
    rules: rules.rules.length,
    store: store.status(),
    waiters: room.size,
    waiterOverflows: room.overflows,
  };
}

/** With `then`, because an async wrapper costs a call two more promises. */
function timed(
  handler: RlsHandler,
  { recorder, timer, clock }: { recorder: Recorder; timer: MappedTimer | undefined; clock: Clock },
): RlsHandler {
  return (message, header) => {
    const startMs = clock.monotonicMs();
    const answer = handler(message, header);
    const record = () => {
      const durationMs = clock.monotonicMs() - startMs;
      recorder.latency.add(durationMs);
      timer?.add(durationMs);
    };
    answer.then(record, (error) => {
      recorder.callFailed(error);
      record();
    });
    return answer;
  };
}

function logged(handler: RlsHandler, { context }: Engine, log: Logger): RlsHandler {
  return (message, header) => {
    const answer = handler(message, header);
    void logCall(message, answer, { context, log });
    return answer;
  };
}

export async function startMonitoring(
  settings: TelemetrySettings,
  { clock, log }: { clock: Clock; log: Logger },
): Promise<Monitoring> {
  const recorder = new Recorder(clock, log, settings);
  const statsd = settings.statsd && startStatsd(settings.statsd, recorder, { clock, log });
  // OpenTelemetry is large, and most servers never need it.
  const tracing =
    settings.tracing && (await (await import('../telemetry/tracing.js')).startTracing(settings.tracing, log));
  // So is the YAML parser, which otherwise stays in the process that checks limits.
  const { mapperFile } = settings.prometheus ?? {};
  const mapped = mapperFile
    ? (await import('../telemetry/mapper/mapped-metrics.js')).loadMappedMetrics(mapperFile, recorder, log)
    : undefined;
  const collectors = statsd ? [statsd.metrics] : [];

  return {
    observer: recorder,
    onIncident: recorder.incidents.add,
    instrument(handler, engine) {
      // What is off is left out of the chain, and so costs a call nothing.
      const told = log.isLevelEnabled('debug') ? logged(handler, engine, log) : handler;
      const measured = timed(told, { recorder, timer: mapped?.timer, clock });
      if (!tracing) return measured;
      return (message, header) => tracing.trace(message, header, () => measured(message, header));
    },
    async rulesLoaded({ rules }) {
      recorder.rulesLoaded();
      await inSlices(clock, recorder.tallies.setRules(rules));
    },
    rulesFailed: (message) => recorder.rulesFailed(message),
    addMetrics(collect) {
      collectors.push(collect);
    },
    async listen(watched) {
      const { engine } = watched;
      function* unmapped() {
        if (!mapped) yield* referenceMetrics(recorder);
        yield* ownMetrics(recorder, stateOf(watched));
        for (const collect of collectors) yield* collect();
      }
      const allMetrics = () => mapped?.after(unmapped()) ?? unmapped();
      const reporters: Reporters = {
        metrics: () => allMetrics,
        stats: () => () => referenceStats(recorder),
        rules: () => () => ruleActivityOf(recorder),
        async activity() {
          const activity = await inSlices(clock, activityOf(recorder, stateOf(watched)));
          return () => [activity];
        },
      };
      const gather = createGather(reporters, clock);
      const metrics = metricsRoute(gather, clock);
      const routes = new Map<string, Route>([
        ['/metrics', metrics],
        ['/stats', statsRoute(gather, clock)],
        ['/rlconfig', configRoute(engine)],
        ...pageRoutes({ context: engine.context, readiness: watched.readiness, recorder, gather }),
      ]);
      const access = { token: watched.token, log };
      const listeners: Record<string, Listener> = {
        debug: await listenRoutes({ purpose: 'debugging', ...settings.debug, ...access, routes }),
      };
      if (settings.prometheus) {
        const routes = new Map([[settings.prometheus.path, metrics]]);
        listeners.prometheus = await listenRoutes({
          purpose: 'Prometheus',
          ...settings.prometheus,
          ...access,
          routes,
        });
      }
      return listeners;
    },
    async close() {
      recorder.close();
      await Promise.all([statsd?.close(), tracing?.close()]);
    },
  };
}
