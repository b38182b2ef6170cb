import { Command } from 'commander';
import { toText } from '../base/bytes.js';
import { invalidArgument } from '../base/errors.js';
import { addLimitFlags, type LimitFlags, limitsToRead } from '../config/limit-flags.js';
import { EXAMPLE_LIMITS } from '../config/table.js';
import { algorithmOf } from '../counting/algorithms/table.js';
import type { Limit } from '../model/limit.js';
import { formatProblem, type LoadedRules, loadRules } from '../rules/files/load-rules.js';
import type { Rule, Step } from '../rules/rule.js';
import type { RuleSet } from '../rules/rule-set.js';

const EXAMPLES = `
Errors and warnings go to stderr as file:line:column: cause. The exit code is 0 if the limits are valid.

Examples:
  tokenwell check limits.yaml
  tokenwell check /etc/tokenwell/limits --json
  tokenwell check --drop-in /data/ratelimit/config`;

export function checkCommand(): Command {
  return addLimitFlags(new Command('check'))
    .description('check limit files without serving them')
    .argument('[path]', 'a limit file, or a folder of them (default: what serve would read)')
    .option('--json', 'print the rules as understood')
    .addHelpText('after', EXAMPLES)
    .action(async (config: string | undefined, options: LimitFlags & { json?: boolean }) => {
      // A script whose variable for the path is unset must not pass on the strength of the examples.
      if (config === undefined && limitsToRead(options, process.env).path === EXAMPLE_LIMITS)
        throw invalidArgument('name a limit file, or a folder of them');
      const { ruleSet, files, warnings } = await loadAndWarn({ ...options, config });
      const counts = [
        `${count(ruleSet.rules, 'rule')} in ${count(ruleSet.domains, 'domain')}`,
        `from ${count(files, 'file')}`,
        ...(warnings.length > 0 ? [`with ${count(warnings, 'warning')}`] : []),
      ];
      const text = options.json ? JSON.stringify(ruleSetJson(ruleSet), null, 2) : `OK: ${counts.join(', ')}`;
      process.stdout.write(`${text}\n`);
    });
}

/** Loads rules for a command, printing the warnings to stderr. */
export async function loadAndWarn(flags: LimitFlags): Promise<LoadedRules> {
  const { path, ...options } = limitsToRead(flags, process.env);
  if (flags.config === undefined && path === EXAMPLE_LIMITS)
    process.stderr.write(
      `No --config given: reading the example limits in ${path}. Use --address to ask a server.\n`,
    );
  const loaded = await loadRules(path, options);
  for (const warning of loaded.warnings) {
    process.stderr.write(`${formatProblem({ ...warning, cause: `warning: ${warning.cause}` })}\n`);
  }
  if (!options.everyFile && loaded.warnings.some(({ cause }) => cause.startsWith('skipped:')))
    process.stderr.write(
      'A server that finds this folder by RUNTIME_ROOT reads more of it; add --drop-in to do so too.\n',
    );
  return loaded;
}

function count(items: readonly unknown[], noun: string): string {
  return `${items.length} ${noun}${items.length === 1 ? '' : 's'}`;
}

function ruleSetJson(ruleSet: RuleSet) {
  const domains = ruleSet.domains.map((domain) => ({
    domain: toText(domain),
    // Places with no limit are listed too: they exempt what they match from a broader rule.
    rules: [...ruleSet.walk(domain)].map(({ steps, rule }) => ({
      match: steps.map(stepJson),
      ...(rule ? ruleJson(rule) : { limits: [] }),
    })),
  }));
  return { domains };
}

function stepJson(step: Step) {
  return {
    key: toText(step.key),
    kind: step.kind,
    value: toText(step.value) || undefined,
    share_threshold: step.shared || undefined,
    value_to_metric: step.valueToMetric || undefined,
  };
}

function ruleJson(rule: Rule) {
  return {
    limits: rule.limits.map(limitJson),
    unlimited: rule.unlimited || undefined,
    max_concurrent: rule.maxConcurrent,
    names: rule.names.length > 0 ? rule.names : undefined,
    replaces: rule.replaces.length > 0 ? rule.replaces : undefined,
    shadow_mode: rule.shadowMode || undefined,
    quota_mode: rule.quotaMode || undefined,
    detailed_metric: rule.detailedMetric || undefined,
    metadata: rule.metadata && JSON.parse(JSON.stringify(rule.metadata, sortKeys)),
  };
}

/** The order of a mapping's keys means nothing, so it must not show. */
function sortKeys(_key: string, value: unknown): unknown {
  if (typeof value !== 'object' || value === null || Array.isArray(value)) return value;
  return Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)));
}

function limitJson(limit: Limit) {
  return {
    name: limit.name || undefined,
    algorithm: limit.algorithm,
    requests: limit.requests,
    window_seconds: limit.windowMs / 1000,
    burst: algorithmOf(limit).hasBurst ? limit.capacity : undefined,
    charge_rejected: limit.chargeRejected,
  };
}
