import { Command, Option } from 'commander';
import { toBytes, toText } from '../base/bytes.js';
import { replacerOf } from '../model/replaces.js';
import { describeMiss, describeRule, describeStep, listSome } from '../rules/describe-rule.js';
import { escapeInvisible } from '../rules/problem.js';
import type { RuleSet } from '../rules/rule-set.js';
import { parseDescriptor } from '../wire/descriptor-text.js';
import { loadAndWarn } from './check.js';

const EXAMPLES = `
Several descriptors are taken as one call, so "replaces" acts between them. No server is needed.

Examples:
  tokenwell explain --config limits.yaml --domain api user=ada
  tokenwell explain --config limits.yaml --domain api plan=free,path=/search remote_address=10.1.2.3`;

interface ExplainOptions {
  config: string;
  domain: string;
  mergeDomains?: boolean;
  rlqs?: boolean;
}

export function explainCommand(): Command {
  const config = new Option('--config <path>', 'a limit file, or a folder of them');
  return new Command('explain')
    .description('show which rule applies to a descriptor, or why none does')
    .argument('<descriptor...>', 'key=value,key=value; a backslash escapes , and =')
    .addOption(config.env('TOKENWELL_CONFIG').makeOptionMandatory())
    .requiredOption('--domain <domain>', 'the domain of the call')
    .option('--merge-domains', 'let several files add to one domain')
    .option('--rlqs', 'take each as an RLQS bucket id, whose entries have no order')
    .addHelpText('after', EXAMPLES)
    .action(async (descriptors: string[], options: ExplainOptions) => {
      const { ruleSet } = await loadAndWarn(options);
      const lines = options.rlqs
        ? descriptors.flatMap((text) => explainBucket(ruleSet, options.domain, text))
        : explainCall(ruleSet, options.domain, descriptors);
      process.stdout.write(`${lines.map(escapeInvisible).join('\n')}\n`);
    });
}

/** A bucket is a call of its own, with the descriptor that its entries are arranged into. */
function explainBucket(ruleSet: RuleSet, domain: string, text: string): string[] {
  const spelt = (bytes: string) => toText(bytes).replace(/[,=\\]/g, '\\$&');
  const entries = ruleSet.arrange(toBytes(domain), parseDescriptor(text));
  const descriptor = entries.map(({ key, value }) => `${spelt(key)}=${spelt(value)}`).join(',');
  const [, ...facts] = explainCall(ruleSet, domain, [descriptor]);
  return [text, `  as the descriptor: ${descriptor}`, ...facts];
}

function explainCall(ruleSet: RuleSet, domain: string, descriptors: readonly string[]): string[] {
  const results = descriptors.map((text) => {
    const entries = parseDescriptor(text);
    return { text, entries, explanation: ruleSet.explain(toBytes(domain), entries) };
  });
  const rules = results.map(({ explanation }) => explanation.rule);
  return results.flatMap(({ text, entries, explanation }) => {
    const { rule, outcome } = explanation;
    if (!rule) {
      const known = outcome === 'unknown_domain' ? `; domains: ${listSome(ruleSet.domains, toText)}` : '';
      return [text, `  no limit: ${describeMiss(explanation, entries)}${known}`];
    }
    const replacer = results[replacerOf(rule, rules)];
    return [
      text,
      `  rule: ${rule.steps.map(describeStep).join(' > ')}`,
      ...describeRule(rule).map((fact) => `  ${fact}`),
      ...(replacer ? [`  not applied in this call: replaced by the rule for ${replacer.text}`] : []),
    ];
  });
}
