import { Command } from 'commander';
import { toText } from '../base/bytes.js';
import type { Limit } from '../model/limit.js';
import { formatProblem, type LoadedRules, loadRules } from '../rules/files/load-rules.js';
import type { Rule, Step } from '../rules/rule.js';
import type { RuleSet } from '../rules/rule-set.js';

const EXAMPLES = `
Errors and warnings go to stderr as file:line:column: cause. The exit code is 0 if the limits are valid.

Examples:
  tokenwell check limits.yaml
  tokenwell check /etc/tokenwell/limits --json`;

export function checkCommand(): Command {
  return new Command('check')
    .description('check limit files without serving them')
    .argument('<path>', 'a limit file, or a folder of them')
    .option('--json', 'print the rules as understood')
    .option('--merge-domains', 'let several files add to one domain')
    .addHelpText('after', EXAMPLES)
    .action(async (path: string, options: { json?: boolean; mergeDomains?: boolean }) => {
      const { ruleSet, files, warnings } = await loadAndWarn(path, options.mergeDomains);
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
export async function loadAndWarn(path: string, mergeDomains: boolean | undefined): Promise<LoadedRules> {
  const loaded = await loadRules(path, { mergeDomains });
  for (const warning of loaded.warnings) {
    process.stderr.write(`${formatProblem({ ...warning, cause: `warning: ${warning.cause}` })}\n`);
  }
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
    burst: limit.algorithm === 'token_bucket' ? limit.capacity : undefined,
    charge_rejected: limit.chargeRejected,
  };
}
