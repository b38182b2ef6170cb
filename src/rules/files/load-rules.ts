import { type BuildOptions, type BuiltRules, buildRuleSet } from '../build-rule-set.js';
import { quote, Report, RulesError } from '../problem.js';
import type { DomainSpec } from '../spec.js';
import type { SkippedFile } from './find-limit-files.js';
import {
  type FileContent,
  MAX_FILE_BYTES,
  type ReadOptions,
  readLimitFiles,
  TOO_LARGE,
} from './limit-files.js';
import { decodeText } from './yaml/decode-text.js';
import { readSpecs } from './yaml/read-specs.js';

export { formatProblem, type Problem, RulesError } from '../problem.js';

export interface LoadOptions extends BuildOptions, ReadOptions {}

export interface LoadedRules extends BuiltRules {
  readonly files: string[];
  readonly specs: readonly DomainSpec[];
}

/** Reads a limit file, or a folder of them. Rejects with a `RulesError` that lists every error. */
export async function loadRules(path: string, options: LoadOptions = {}): Promise<LoadedRules> {
  return parseLimitFiles(await readLimitFiles(path, options), options);
}

/** Throws a `RulesError` that lists every error. */
export function parseLimitFiles(
  files: readonly (FileContent | SkippedFile)[],
  options: BuildOptions,
): LoadedRules {
  const report = new Report();
  const specs: DomainSpec[] = [];
  const used: string[] = [];
  const isSpare = (file: FileContent | SkippedFile) => Number('spare' in file && file.spare === true);
  for (const file of files.toSorted((a, b) => isSpare(a) - isSpare(b))) {
    const skip = (why: string) => report.warn({ file: file.path }, `skipped: ${why}`);
    if ('skipped' in file) {
      skip(file.skipped);
      continue;
    }
    const flaw = file.spare ? flawOfSpare(file, specs, options) : undefined;
    if (flaw) {
      skip(`it is hidden or a backup, and ${flaw}`);
      continue;
    }
    for (const spec of specsOfFile(file, report)) specs.push(spec);
    used.push(file.path);
  }
  return { ...buildRuleSet(specs, options, report), specs, files: used };
}

function specsOfFile(file: FileContent, report: Report): DomainSpec[] {
  const { path } = file;
  const text =
    'fault' in file
      ? report.error({ file: path }, file.fault)
      : decodeText(Buffer.concat(file.pieces), path, report);
  return text === undefined ? [] : specsIn(text, path, report);
}

/** envoyproxy/ratelimit loads such a file like any other. But what an editor leaves behind must not stop a reload. */
function flawOfSpare(
  file: FileContent,
  others: readonly DomainSpec[],
  options: BuildOptions,
): string | undefined {
  const trial = new Report();
  const specs = specsOfFile(file, trial);
  const repeated = specs.find(({ domain }) => others.some((other) => other.domain === domain));
  if (repeated) return `another file has the domain ${quote(repeated.domain ?? '')}`;
  try {
    buildRuleSet(specs, options, trial);
    return undefined;
  } catch (error) {
    if (error instanceof RulesError) return `not a sound limit file: ${error.problems[0]?.cause}`;
    throw error;
  }
}

/** Reads the text of one limit file; `file` is its name in messages. Throws a `RulesError`. */
export function parseRules(text: string, options: LoadOptions & { file?: string } = {}): BuiltRules {
  const report = new Report();
  const { file = 'limits.yaml' } = options;
  const tooLarge = Buffer.byteLength(text) > MAX_FILE_BYTES;
  if (tooLarge) report.error({ file }, TOO_LARGE);
  return buildRuleSet(tooLarge ? [] : specsIn(text, file, report), options, report);
}

function specsIn(text: string, file: string, report: Report): DomainSpec[] {
  const errorsBefore = report.errorCount;
  const specs = readSpecs(text, file, report);
  if (specs.length === 0 && report.errorCount === errorsBefore) {
    report.error({ file, line: 1, column: 1 }, 'the file is empty; it needs a "domain" and "descriptors"');
  }
  return specs;
}
