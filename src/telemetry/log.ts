import { type Logger, pino } from 'pino';

export type { Logger };

/** Logs go to standard error, so that standard output carries only the line that says where we listen. */
export function createLogger(): Logger {
  return pino({ base: null }, process.stderr);
}
