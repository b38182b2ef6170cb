import cluster from 'node:cluster';
import { Command } from 'commander';
import { applyHeapSettings } from './heap-settings.js';
import { addServeFlags, type ServeFlags } from './serve-flags.js';
import { EXAMPLE_LIMITS, serveSettings } from './serve-settings.js';
import { reportListening, startWorkers } from './workers.js';

function stopSignal(): Promise<void> {
  // The handlers stay: Ctrl-C reaches a worker twice, from the terminal and from its primary.
  return new Promise((resolve) => process.on('SIGTERM', resolve).on('SIGINT', resolve));
}

async function serve(flags: ServeFlags): Promise<void> {
  const settings = serveSettings(flags, process.env);
  applyHeapSettings();
  const stopped = stopSignal();
  // Loaded here, so that the other commands start without the server's dependencies.
  const { createLogger } = await import('../telemetry/log.js');
  const { startServer } = await import('../server/server.js');
  const { serveWorkerMetrics } = await import('../server/monitoring.js');
  const log = createLogger(settings.telemetry.log);
  if (cluster.isPrimary) for (const notice of settings.notices) log.warn(notice);
  if (cluster.isPrimary && settings.limits.kind === 'files' && settings.limits.path === EXAMPLE_LIMITS) {
    console.log(`No --config given: serving the example limits in ${EXAMPLE_LIMITS}`);
  }
  const supervises = cluster.isPrimary && flags.workers > 1;
  if (supervises) serveWorkerMetrics();
  const starting = supervises ? startWorkers(flags.workers, log) : startServer(settings, log);
  // Start-up can wait for an xDS server without end, and a signal must still stop it.
  const server = await Promise.race([starting, stopped.then(() => undefined)]);
  if (!server) process.exit(0);
  const listening = Object.entries(server.addresses).map(([name, address]) => `${name}=${address}`);
  if (cluster.isWorker) reportListening(server.addresses);
  else console.log(`Tokenwell is listening: ${listening.join(' ')}`);

  await stopped;
  await server.stop();
  process.exit(0);
}

export function serveCommand(): Command {
  return addServeFlags(new Command('serve').description('run the rate-limit service')).action(serve);
}
