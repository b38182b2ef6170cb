import { messageOf } from '../base/errors.js';
import type { BuiltRules } from '../rules/build-rule-set.js';
import { parseRules } from '../rules/files/load-rules.js';
import { type Problem, RulesError } from '../rules/problem.js';

const NAME = 'limits';

/** JSON would turn these into `null` or nothing, and a field that is left out may mean no limit. */
function keepingMistakes(_name: string, value: unknown): unknown {
  if (typeof value === 'number') return Number.isFinite(value) ? value : String(value);
  if (typeof value === 'bigint' || typeof value === 'symbol') return String(value);
  if (typeof value === 'function') return [['a function']];
  const kind = Object.prototype.toString.call(value);
  return /^\[object (Map|Set|Promise|RegExp)\]$/.test(kind) ? [[kind]] : value;
}

/** For each line of JSON that is indented by one space, the way to it, such as `limits.descriptors[0].key`. */
function pathsOfLines(json: string): string[] {
  const open: { path: string; items: number }[] = [];
  return json.split('\n').map((line) => {
    const depth = line.search(/\S/);
    if (/^ *[\]}]/.test(line)) return open[depth]?.path ?? NAME;
    const parent = open[depth - 1];
    const field = /^ *"((?:[^"\\]|\\.)*)":/.exec(line)?.[1];
    let path = NAME;
    if (parent) path = field === undefined ? `${parent.path}[${parent.items++}]` : `${parent.path}.${field}`;
    open[depth] = { path, items: 0 };
    return path;
  });
}

/** Reads an object as the JSON file that it would make, so that it meets the same checks. Throws a `RulesError`. */
export function rulesOfObject(limits: object): BuiltRules {
  let json: string;
  try {
    json = JSON.stringify(limits, keepingMistakes, 1);
  } catch (error) {
    throw new RulesError([{ file: NAME, cause: messageOf(error) }]);
  }
  // Nobody has seen that file, so its lines are no help.
  const placed = (problems: readonly Problem[]): Problem[] => {
    const paths = problems.length > 0 ? pathsOfLines(json) : [];
    const pathAt = (line: number) => paths[line - 1] ?? NAME;
    return problems.map(({ line = 1, cause }) => ({
      file: pathAt(line),
      cause: cause.replace(/\blimits:(\d+):\d+/g, (_, other) => pathAt(Number(other))),
    }));
  };
  try {
    const { ruleSet, warnings } = parseRules(json, { file: NAME });
    return { ruleSet, warnings: placed(warnings) };
  } catch (error) {
    throw error instanceof RulesError ? new RulesError(placed(error.problems)) : error;
  }
}
