import { describeRate } from '../model/limit.js';
import type { Admitted } from './replay.js';
import type { FileReplay } from './replay-file.js';
import { printable } from './trace/format.js';

const SPAN_UNITS = [
  ['days', 86_400_000],
  ['h', 3_600_000],
  ['min', 60_000],
] as const;

function figure(value: number, decimals = 0): string {
  if (!Number.isFinite(value)) return '-';
  return value.toLocaleString('en-US', { minimumFractionDigits: decimals, maximumFractionDigits: decimals });
}

function counted(count: number, one: string, many = `${one}s`): string {
  return `${figure(count)} ${count === 1 ? one : many}`;
}

function span(spanMs: number): string {
  const [name, unitMs] = SPAN_UNITS.find(([, lengthMs]) => spanMs >= 2 * lengthMs) ?? ['s', 1000];
  return `${figure(spanMs / unitMs, 1)} ${name}`;
}

/** The first column is text, and the rest are figures. */
function table(rows: readonly (readonly string[])[]): string[] {
  const widths = (rows[0] ?? []).map((_, column) => Math.max(...rows.map((row) => row[column]?.length ?? 0)));
  const pad = (cell: string, column: number) =>
    column === 0 ? cell.padEnd(widths[column] ?? 0) : cell.padStart(widths[column] ?? 0);
  return rows.map((row) => row.map(pad).join('   '));
}

function heading({ trace, settings, offered, callers, spanMs }: FileReplay): string[] {
  const { limit, shared, processes, method, strategy, roundTripMs, seed } = settings;
  const burst = limit.burst === undefined ? '' : ` with a burst of ${limit.burst}`;
  const senders = `${callers.forgotten > 0 ? 'over ' : ''}${counted(callers.count, 'caller')}`;
  return [
    `Trace  ${trace.name}: ${counted(offered.requests, 'request')} from ${senders} in ${span(spanMs)}`,
    `       ${trace.format}`,
    ...(trace.spread ? ['       times are whole seconds, so the requests of each are spread over it'] : []),
    `Limit  ${limit.algorithm} of ${describeRate(limit)}${burst}, ${shared ? 'for all callers together' : 'for each caller'}`,
    `Fleet  ${counted(processes, 'process', 'processes')} calling ${method}; ${strategy}; round trip ${roundTripMs} ms; seed ${seed}`,
  ];
}

function measures(result: FileReplay): string[] {
  const { offered, exact, admitted } = result;
  const both = (label: string, cell: (side: Admitted) => string) => [label, cell(exact), cell(admitted)];
  const hasCosts = offered.cost !== offered.requests;
  return table([
    ['', 'central', 'fleet'],
    both('admitted', ({ requests }) => figure(requests)),
    both('refused', ({ requests }) => figure(offered.requests - requests)),
    both('share refused', ({ requests }) => `${figure(100 - (100 * requests) / offered.requests, 1)}%`),
    ...(hasCosts ? [both('cost admitted', ({ cost }) => figure(cost))] : []),
    ['of exact', '100.0%', `${figure(result.percentOfExact, 1)}%`],
    ['wrongly refused', '0', figure(result.wronglyRefused)],
    ['worst key', figure(result.exactWorstKey), figure(result.worstKey)],
    ['calls per 1,000', '1,000', figure(result.callsPerThousand)],
  ]);
}

function refusedCallers({ callers, peakDemand, settings }: FileReplay): string[] {
  const { count, refused, forgotten, mostRefused } = callers;
  const among =
    forgotten > 0
      ? `at least ${counted(refused, 'caller')}`
      : `${figure(refused)} of ${counted(count, 'caller')}`;
  const sentence = `The limit refuses ${among}. The most that ${settings.shared ? 'all' : 'one'} asked for in a window is ${figure(peakDemand)}.`;
  if (mostRefused.length === 0) return [sentence];
  const rows = mostRefused.map((caller) => [
    printable(caller.key),
    ...[caller.requests, caller.refused, caller.refusedByFleet, caller.peak].map((value) => figure(value)),
  ]);
  return [
    sentence,
    '',
    ...table([['refused most', 'requests', 'refused', 'by the fleet', 'peak in a window'], ...rows]),
  ];
}

function warnings({ trace, callers, evictions }: FileReplay): string[] {
  const { unreadableLines, firstUnreadable: first, lateRequests } = trace;
  return [
    first &&
      `${counted(unreadableLines, 'line')} could not be read. The first is line ${first.line}: ${first.reason}\n  ${first.text}`,
    lateRequests > 0 &&
      `${counted(lateRequests, 'request')} came too far out of order, and had to be played late.`,
    callers.forgotten > 0 &&
      'There are too many callers to track them all, so their figures are lower bounds.',
    evictions > 0 &&
      'A window has more keys than the memory store holds, so some counters were forgotten early.',
  ].filter((warning) => typeof warning === 'string');
}

/** The replay of a file, for people. */
export function replayReport(result: FileReplay): string {
  return [heading, measures, refusedCallers, warnings]
    .map((part) => part(result).join('\n'))
    .filter(Boolean)
    .join('\n\n');
}
