import cluster from 'node:cluster';
import { Command } from 'commander';
import { addServeFlags, EXAMPLE_LIMITS, type ServeFlags, serveSettings } from './serve-settings.js';
import { reportListening, startWorkers } from './workers.js';

function stopSignal(): Promise<void> {
  // The handlers stay: Ctrl-C reaches a worker twice, from the terminal and from its primary.
  return new Promise((resolve) => process.on('SIGTERM', resolve).on('SIGINT', resolve));
}

async function serve(flags: ServeFlags): Promise<void> {
  const settings = serveSettings(flags, process.env);
  const stopped = stopSignal();
  // Loaded here, so that the other commands start without the server's dependencies.
  const { createLogger } = await import('../telemetry/log.js');
  const { startServer } = await import('../server/server.js');
  const log = createLogger();
  if (cluster.isPrimary && settings.config === EXAMPLE_LIMITS) {
    console.log(`No --config given: serving the example limits in ${EXAMPLE_LIMITS}`);
  }
  const server =
    cluster.isPrimary && flags.workers > 1
      ? await startWorkers(flags.workers, log)
      : await startServer(settings, log);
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
