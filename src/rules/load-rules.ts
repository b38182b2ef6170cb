import { type BuildOptions, type BuiltRules, buildRuleSet } from './build-rule-set.js';
import { findLimitFiles, MAX_FILE_BYTES, readLimitFile, TOO_LARGE } from './limit-files.js';
import { Report } from './problem.js';
import type { DomainSpec } from './spec.js';
import { decodeText } from './yaml/decode-text.js';
import { readSpecs } from './yaml/read-specs.js';

export { formatProblem, type Problem, RulesError } from './problem.js';

export interface LoadOptions extends BuildOptions {
  /** A folder with no limit files is not an error. */
  readonly allowEmptyFolder?: boolean | undefined;
  /** Reads subfolders too, and files of any extension. */
  readonly everyFile?: boolean | undefined;
}

export interface LoadedRules extends BuiltRules {
  readonly files: string[];
  readonly specs: readonly DomainSpec[];
}

/** Reads a limit file, or a folder of them. Rejects with a `RulesError` that lists every error. */
export async function loadRules(path: string, options: LoadOptions = {}): Promise<LoadedRules> {
  const report = new Report();
  const files = await findLimitFiles(path, options.everyFile);
  if (files.length === 0 && !options.allowEmptyFolder) {
    const kinds = options.everyFile ? '' : ' (*.yaml, *.yml or *.json)';
    report.error({ file: path }, `the folder has no limit files${kinds}`);
  }
  const specs: DomainSpec[] = [];
  for (const file of files) {
    const bytes = await readLimitFile(file);
    const text = Buffer.isBuffer(bytes)
      ? decodeText(bytes, file.path, report)
      : report.error({ file: file.path }, bytes.fault);
    if (text !== undefined) for (const spec of specsIn(text, file.path, report)) specs.push(spec);
  }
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
