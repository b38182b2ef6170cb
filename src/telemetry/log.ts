import { type DestinationStream, type Logger, pino } from 'pino';
import { escapeInvisible } from '../rules/problem.js';
import type { LogSettings } from './settings.js';

export type { Logger };

// The field names of envoyproxy/ratelimit's JSON logs, which operators' pipelines look for.
const TIME = '@timestamp';
const MESSAGE = '@message';

/** Only a record's first line starts at the margin, so no text in it can pass for another record. */
function asText(json: string): string {
  const { level, [TIME]: time, [MESSAGE]: message = '', err, ...fields } = JSON.parse(json);
  const pairs = Object.entries(fields).map(([name, value]) => ` ${name}=${JSON.stringify(value)}`);
  const cause = err === undefined ? '' : `\n${err?.stack || JSON.stringify(err)}`;
  const text = `${time} ${String(level).toUpperCase().padEnd(5)} ${message}${pairs.join('')}${cause}`;
  return `${text.split('\n').map(escapeInvisible).join('\n    | ')}\n`;
}

/** Logs go to standard error, so that standard output carries only the line that says where we listen. */
export function createLogger(
  { level, format }: LogSettings = { level: 'info', format: 'text' },
  output: DestinationStream = process.stderr,
): Logger {
  return pino(
    {
      level,
      base: null,
      messageKey: MESSAGE,
      timestamp: () => `,"${TIME}":"${new Date().toISOString()}"`,
      formatters: { level: (label) => ({ level: label }) },
    },
    format === 'json' ? output : { write: (json) => output.write(asText(json)) },
  );
}
