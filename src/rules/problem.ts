import { closest, distance } from 'fastest-levenshtein';
import { TokenwellError } from '../base/errors.js';

/** Lines and columns count from one. */
export interface Position {
  readonly file: string;
  readonly line: number;
  readonly column: number;
}

/** An error or a warning. Limits that came from no file have no position. */
export interface Problem extends Partial<Position> {
  readonly cause: string;
}

/** `file:line:column: cause`, always on one line. */
export function formatProblem(problem: Problem): string {
  const place = formatPosition(problem);
  return escapeInvisible(place ? `${place}: ${problem.cause}` : problem.cause);
}

export function formatPosition({ file, line, column }: Partial<Position>): string {
  return [file, line, column].filter((part) => part !== undefined).join(':');
}

/** Limits that cannot be used, with every reason. */
export class RulesError extends TokenwellError {
  readonly problems: readonly Problem[];

  constructor(problems: readonly Problem[]) {
    super('INVALID_CONFIG', problems.map(formatProblem).join('\n'));
    this.problems = problems;
  }
}

const MAX_PROBLEMS = 1000;

class ProblemList {
  /** Keyed by text: a mistake under an anchor is met once for each alias. */
  private readonly problems = new Map<string, Problem>();
  count = 0;
  private dropped = 0;

  add(problem: Problem): void {
    this.count++;
    const text = formatProblem(problem);
    if (this.problems.size < MAX_PROBLEMS) this.problems.set(text, problem);
    else if (!this.problems.has(text)) this.dropped++;
  }

  inFileOrder(): Problem[] {
    const sorted = [...this.problems.values()].sort(
      (a, b) =>
        (a.file ?? '').localeCompare(b.file ?? '') ||
        (a.line ?? 0) - (b.line ?? 0) ||
        (a.column ?? 0) - (b.column ?? 0),
    );
    return this.dropped > 0 ? [...sorted, { cause: `and ${this.dropped} more` }] : sorted;
  }
}

/** Collects problems, so that one run reports them all. */
export class Report {
  private readonly errors = new ProblemList();
  private readonly warnings = new ProblemList();

  get errorCount(): number {
    return this.errors.count;
  }

  error(at: Partial<Position> | undefined, cause: string): undefined {
    this.errors.add({ ...at, cause });
  }

  warn(at: Partial<Position> | undefined, cause: string): undefined {
    this.warnings.add({ ...at, cause });
  }

  /** Throws the errors if there are any; otherwise gives the warnings. */
  finish(): Problem[] {
    if (this.errorCount > 0) throw new RulesError(this.errors.inFileOrder());
    return this.warnings.inFileOrder();
  }
}

/** Spells out characters that would be unseen, or would act on a terminal. */
export function escapeInvisible(text: string): string {
  return text.replace(/(?! )[\p{Cc}\p{Cf}\p{Z}]/gu, (character) => {
    return `\\u{${character.codePointAt(0)?.toString(16)}}`;
  });
}

const MAX_QUOTED_LENGTH = 80;

/** A user's text, for a message. */
export function quote(text: string): string {
  return `"${text.length > MAX_QUOTED_LENGTH ? `${text.slice(0, MAX_QUOTED_LENGTH)}…` : text}"`;
}

/** The candidate that `word` is probably a misspelling of. */
export function nearest(word: string, candidates: readonly string[]): string | undefined {
  if (candidates.length === 0 || word.length > MAX_QUOTED_LENGTH) return undefined;
  const lower = word.toLowerCase();
  const best = closest(lower, candidates);
  if (distance(lower, best.toLowerCase()) <= Math.max(2, best.length / 3)) return best;
  return lower.length < 3 ? undefined : candidates.find((candidate) => candidate.includes(lower));
}

/** The end of a message about a word that is not among the candidates. */
export function suggest(word: string, candidates: readonly string[]): string {
  const best = nearest(word, candidates);
  return best ? `did you mean "${best}"?` : `expected one of ${candidates.join(', ')}`;
}
