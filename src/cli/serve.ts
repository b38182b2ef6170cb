import cluster from 'node:cluster';
import { Command, Option, type OptionValues } from 'commander';
import { systemClock } from '../base/clock.js';
import { proxyAsInGo } from '../config/proxy.js';
import { dialledAddresses, serveSettings } from '../config/serve-settings.js';
import type { ServerSettings } from '../config/settings.js';
import { EXAMPLE_LIMITS } from '../config/table.js';
import { addServeFlags } from '../config/values.js';
import { capOldGeneration, capYoungGeneration } from '../server/heap-settings.js';
import type { RunningServer } from '../server/server.js';
import { reportListening, startWorkers } from '../server/workers/supervisor.js';
import type { Logger } from '../telemetry/log.js';

function stopSignal(): Promise<void> {
  // The handlers stay: Ctrl-C reaches a worker twice, from the terminal and from its primary.
  return new Promise((resolve) => process.on('SIGTERM', resolve).on('SIGINT', resolve).on('SIGHUP', resolve));
}

/** The server's modules are loaded here, so that the other commands start without them. */
async function start(settings: ServerSettings, log: Logger): Promise<RunningServer> {
  const { followLimits } = await import('../server/follow-limits.js');
  const { limitsFromPrimary, shareLimits } = await import('../server/workers/shared-limits.js');
  const source = cluster.isWorker ? limitsFromPrimary : followLimits(settings, { clock: systemClock, log });
  if (cluster.isWorker || settings.workers === 1)
    return (await import('../server/server.js')).startServer(settings, source, log);
  (await import('../server/workers/gather.js')).serveWorkerMetrics();
  await shareLimits(source);
  return startWorkers(settings.workers, log);
}

/** It names only the flags: a value may be a secret. */
function noticeOfUnknown(args: readonly string[]): string[] {
  const names = args.map((argument) => /^--?[\w.-]+/.exec(argument)?.[0] ?? '…');
  return args.length > 0 ? [`unknown arguments are ignored: ${names.join(' ')}`] : [];
}

async function serve(flags: OptionValues, { args }: Command): Promise<void> {
  const settings = serveSettings(flags, process.env);
  proxyAsInGo(process.env, dialledAddresses(settings, process.env));
  capYoungGeneration(settings.store.redis ? 'redis' : 'memory');
  capOldGeneration();
  const stopped = stopSignal();
  const { createLogger } = await import('../telemetry/log.js');
  const log = createLogger(settings.telemetry.log);
  if (cluster.isPrimary)
    for (const notice of [...settings.notices, ...noticeOfUnknown(args)]) log.warn(notice);
  if (cluster.isPrimary && settings.limits.kind === 'files' && settings.limits.path === EXAMPLE_LIMITS) {
    console.log(`No --config given: serving the example limits in ${EXAMPLE_LIMITS}`);
  }
  const starting = start(settings, log);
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
  const command = addServeFlags(new Command('serve').description('run the rate-limit service'));
  // For the image's /bin/ratelimit. Anywhere else, a misspelt flag should stop start-up.
  return command
    .addOption(new Option('--ignore-unknown-arguments').hideHelp())
    .on('option:ignore-unknown-arguments', () => command.allowUnknownOption().allowExcessArguments())
    .action(serve);
}
