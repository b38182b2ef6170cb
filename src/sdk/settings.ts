import { hostname } from 'node:os';
import { type Bytes, toBytes } from '../base/bytes.js';
import { invalidArgument } from '../base/errors.js';
import { MAX_UINT32 } from '../model/limit.js';
import { MAX_NAME_LENGTH } from '../model/service.js';
import type { OutagePolicy } from '../waiting/outage.js';
import type { CostOptions, LimiterOptions } from './api.js';
import { warnOfUnknownOptions } from './warnings.js';

/** The options that shape decisions, checked and with their defaults. */
export interface Settings {
  readonly domain: Bytes;
  readonly name: string;
  readonly strategy: 'adaptive' | 'classic';
  readonly onUnavailable: OutagePolicy;
  readonly predictWindowMs: number;
  readonly minPrefetch: number;
  readonly closeWaitWindowMs: number;
  readonly maxCredit: number;
  readonly maxKeys: number;
  readonly maxWaiters: number;
}

export function atLeast(name: string, value: unknown, min: number): number {
  if (typeof value === 'number' && value >= min) return value;
  throw invalidArgument(`${name} must be a number of at least ${min}, not ${String(value)}`);
}

export function wholeNumber(name: string, value: unknown, min: number): number {
  if (typeof value === 'number' && Number.isInteger(value) && value >= min && value <= MAX_UINT32)
    return value;
  throw invalidArgument(`${name} must be a whole number from ${min} to ${MAX_UINT32}, not ${String(value)}`);
}

export function costIn(options: CostOptions | undefined, min: number): number {
  if (options === undefined) return 1;
  if (typeof options !== 'object' || options === null)
    throw invalidArgument('options must be an object, such as { cost: 2 }');
  return wholeNumber('cost', options.cost ?? 1, min);
}

function oneOf<Choice>(
  name: string,
  value: Choice | undefined,
  choices: readonly [Choice, ...Choice[]],
): Choice {
  if (value === undefined || choices.includes(value)) return value ?? choices[0];
  throw invalidArgument(`${name} must be one of ${choices.join(', ')}, not ${String(value)}`);
}

function nameOf(name: unknown): string {
  if (typeof name !== 'string') throw invalidArgument(`name must be a string, not ${typeof name}`);
  return (name || `${hostname()}:${process.pid}`).slice(0, MAX_NAME_LENGTH);
}

/** Warns of options that are neither settings nor among `own`, those that the caller reads itself. */
export function checkOptionNames(options: object, settings: Settings, own: readonly string[]): void {
  warnOfUnknownOptions('createLimiter', options, [...own, ...Object.keys(settings)]);
}

export function settingsOf(options: Omit<LimiterOptions, 'address'>): Settings {
  if (typeof options?.domain !== 'string' || options.domain === '')
    throw invalidArgument('domain must be a string that is not empty');
  const strategy = oneOf('strategy', options.strategy, ['adaptive', 'classic'] as const);
  return {
    domain: toBytes(options.domain),
    name: nameOf(options.name ?? ''),
    strategy,
    onUnavailable: oneOf('onUnavailable', options.onUnavailable, ['local', 'allow', 'deny'] as const),
    predictWindowMs: atLeast('predictWindowMs', options.predictWindowMs ?? 1000, 1),
    minPrefetch: wholeNumber('minPrefetch', options.minPrefetch ?? (strategy === 'classic' ? 10 : 0), 0),
    closeWaitWindowMs: atLeast('closeWaitWindowMs', options.closeWaitWindowMs ?? 500, 0),
    maxCredit: atLeast('maxCredit', options.maxCredit ?? Number.POSITIVE_INFINITY, 0),
    maxKeys: wholeNumber('maxKeys', options.maxKeys ?? 20_000, 1),
    maxWaiters: wholeNumber('maxWaiters', options.maxWaiters ?? 100_000, 1),
  };
}
