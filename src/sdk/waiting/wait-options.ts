import { invalidArgument } from '../../base/errors.js';
import { type Cost, simplest } from '../../model/cost.js';
import { MAX_PRIORITY } from '../../model/turn.js';
import type { WaitOptions } from '../../waiting/wait-list.js';
import type { AcquireOptions, RunOptions } from '../api.js';
import { assertOneEach, objectIn } from '../call-options.js';
import { atLeast, wholeNumber } from '../settings.js';
import { warnOfUnknownOptions } from '../warnings.js';

const WAIT_OPTIONS = ['cost', 'limit', 'signal', 'maxWaitMs', 'priority'];
const RUN_OPTIONS = [...WAIT_OPTIONS, 'actualCost', 'timeoutMs'];

export interface JobOptions<Result> extends WaitOptions {
  readonly timeoutMs: number | undefined;
  /** Resolves to a checked cost, or to nothing if the estimate stands. */
  readonly actualCost: ((result: Result) => Promise<Cost | undefined>) | undefined;
}

function costOf(name: string, given: unknown, descriptors: number, min: number): Cost {
  if (!Array.isArray(given)) return wholeNumber(name, given, min);
  assertOneEach(name, given, descriptors);
  const cost = simplest(Array.from(given, (item, index) => wholeNumber(`${name}[${index}]`, item, 0)));
  if (cost === 0 && min > 0) throw invalidArgument(`a list for ${name} needs an item above zero`);
  return cost;
}

export function checkedPriority(priority: unknown): number {
  if (typeof priority === 'number' && Number.isInteger(priority) && Math.abs(priority) <= MAX_PRIORITY)
    return priority;
  throw invalidArgument(
    `priority must be a whole number from -${MAX_PRIORITY} to ${MAX_PRIORITY}, not ${String(priority)}`,
  );
}

function waitIn(options: AcquireOptions | undefined, descriptors: number): WaitOptions {
  const { cost, priority, signal, maxWaitMs } = objectIn(options) ?? {};
  if (signal && typeof signal.addEventListener !== 'function')
    throw invalidArgument('signal must be an AbortSignal');
  return {
    cost: costOf('cost', cost ?? 1, descriptors, 1),
    priority: checkedPriority(priority ?? 0),
    signal,
    maxWaitMs: maxWaitMs === undefined ? undefined : atLeast('maxWaitMs', maxWaitMs, 0),
  };
}

export function waitOptions(options: AcquireOptions | undefined, descriptors: number): WaitOptions {
  warnOfUnknownOptions('acquire', objectIn(options), WAIT_OPTIONS);
  return waitIn(options, descriptors);
}

export function jobOptions<Result>(
  options: RunOptions<Result> | undefined,
  descriptors: number,
): JobOptions<Result> {
  warnOfUnknownOptions('run', objectIn(options), RUN_OPTIONS);
  const wait = waitIn(options, descriptors);
  const { actualCost, timeoutMs } = options ?? {};
  if (actualCost !== undefined && typeof actualCost !== 'function')
    throw invalidArgument("actualCost must be a function of the call's result");
  return {
    ...wait,
    settles: actualCost !== undefined,
    timeoutMs: timeoutMs === undefined ? undefined : atLeast('timeoutMs', timeoutMs, 1),
    actualCost:
      actualCost &&
      (async (result) => {
        const cost = await actualCost(result);
        return cost === undefined ? undefined : costOf('actualCost', cost, descriptors, 0);
      }),
  };
}
