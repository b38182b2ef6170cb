import { type BuildOptions, type BuiltRules, buildRuleSet } from '../build-rule-set.js';
import { Report } from '../problem.js';
import type { DomainSpec } from '../spec.js';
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
export function parseLimitFiles(files: readonly FileContent[], options: BuildOptions): LoadedRules {
  const report = new Report();
  const specs = files.flatMap((file) => {
    const { path } = file;
    const text =
      'fault' in file
        ? report.error({ file: path }, file.fault)
        : decodeText(Buffer.concat(file.pieces), path, report);
    return text === undefined ? [] : specsIn(text, path, report);
  });
  return { ...buildRuleSet(specs, options, report), specs, files: files.map((file) => file.path) };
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
