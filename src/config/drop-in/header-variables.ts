import type { HeaderNames } from '../settings.js';
import type { Environment } from './environment.js';

function headerName(text: string): string {
  if (/^[\w!#$%&'*+.^`|~-]+$/.test(text)) return text;
  throw new Error('It must be the name of an HTTP header.');
}

export function headerNames(env: Environment, prefix: 'LIMIT' | 'LIMIT_REQUEST'): HeaderNames {
  return {
    limit: env.parsed(`${prefix}_LIMIT_HEADER`, headerName) ?? 'RateLimit-Limit',
    remaining: env.parsed(`${prefix}_REMAINING_HEADER`, headerName) ?? 'RateLimit-Remaining',
    reset: env.parsed(`${prefix}_RESET_HEADER`, headerName) ?? 'RateLimit-Reset',
  };
}
