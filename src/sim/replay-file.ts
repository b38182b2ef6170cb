import { type Callers, CallerTally } from './caller-tally.js';
import type { Progress } from './progress.js';
import { type Measures, type ReplayOptions, replay } from './replay.js';
import { TraceFile, type TraceOptions, type TraceSummary } from './trace/trace-file.js';

type ReplaySettings = Required<Omit<ReplayOptions, 'onRuling'>>;

/** All that `tokenwell simulate --trace` reports. It is the output of `--json`, so its names stay. */
export interface FileReplay extends Measures {
  readonly trace: TraceSummary;
  readonly settings: ReplaySettings;
  readonly callers: Callers;
}

export interface FileReplayOptions {
  readonly settings: ReplaySettings;
  readonly reading: TraceOptions;
  /** How many of the most refused callers to list. */
  readonly listed: number;
  readonly progress: Progress;
}

export async function replayFile(
  path: string,
  { settings, reading, listed, progress }: FileReplayOptions,
): Promise<FileReplay> {
  const file = new TraceFile(path, { ...reading, keyOptional: settings.shared });
  const callers = new CallerTally(settings.limit.windowMs);
  const measures = await replay(file, {
    ...settings,
    onRuling(ruling) {
      callers.record(ruling);
      progress.step(file.expectedRequests);
    },
  }).finally(() => progress.end());
  return { trace: file.summary, settings, ...measures, callers: callers.summary(listed) };
}
