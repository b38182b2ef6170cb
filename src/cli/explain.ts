import { Command } from 'commander';
import { hasCode, TokenwellError } from '../base/errors.js';
import { addLimitFlags, type LimitFlags } from '../config/limit-flags.js';
import { addRemoteFlags, type RemoteFlags, targetOf, withConnection } from '../config/remote-flags.js';
import type { Explained } from '../model/explained.js';
import { replacerOf } from '../model/replaces.js';
import type { Target } from '../model/service.js';
import { explainDescriptor } from '../rules/explain-descriptor.js';
import { escapeInvisible } from '../rules/problem.js';
import type { Connection } from '../sdk/connection.js';
import { loadAndWarn } from './check.js';

const EXAMPLES = `
With --address it asks a running server. Otherwise it reads the limits that "serve" would.
Several descriptors are taken as one call, so "replaces" acts between them.

Examples:
  tokenwell explain --domain demo user=ada
  tokenwell explain --config limits.yaml --domain api plan=free,path=/search remote_address=10.1.2.3
  tokenwell explain --address 127.0.0.1:8081 --domain api user=ada`;

interface ExplainFlags extends RemoteFlags, LimitFlags {
  rlqs?: boolean;
}

/** What a running server makes of each descriptor. */
export async function askServer(
  connection: Connection,
  target: Target,
  unordered = false,
): Promise<Explained[]> {
  const { adminMethods } = await import('../wire/admin-messages.js');
  const { targetToMessage } = await import('../wire/own-service.js');
  const { domain, descriptors } = targetToMessage(target);
  const { Explain } = adminMethods();
  const answers = descriptors.map((descriptor) =>
    connection.call(Explain, { domain, descriptor, unordered }),
  );
  const explanations = await Promise.all(answers).catch((cause) => {
    if (!hasCode(cause, 'UNSUPPORTED')) throw cause;
    throw new TokenwellError('UNSUPPORTED', 'this server cannot explain; give its limit files to --config', {
      cause,
    });
  });
  // An absent message is decoded as null.
  return explanations.map((explanation) => ({ ...explanation, rule: explanation.rule ?? undefined }));
}

async function askFiles({ domain, descriptors }: Target, flags: ExplainFlags): Promise<Explained[]> {
  const { ruleSet } = await loadAndWarn(flags);
  return descriptors.map(({ entries }) =>
    explainDescriptor(ruleSet, { domain, entries, unordered: flags.rlqs === true }),
  );
}

/** A flag beats a variable, and between equals the files do. */
function wantsServer(command: Command): boolean {
  const addressSource = command.getOptionValueSource('address');
  if (command.getOptionValue('config') !== undefined) return false;
  return addressSource === 'cli' || (addressSource === 'env' && !process.env.TOKENWELL_CONFIG);
}

async function explain(texts: string[], flags: ExplainFlags, command: Command): Promise<void> {
  const target = targetOf(flags, texts);
  const explanations = wantsServer(command)
    ? await withConnection(flags, (connection) => askServer(connection, target, flags.rlqs))
    : await askFiles(target, flags);
  const results = explanations.map((explanation, index) => ({ text: texts[index] ?? '', explanation }));
  const lines = flags.rlqs ? results.flatMap(describeBucket) : describeCall(results);
  process.stdout.write(`${lines.map(escapeInvisible).join('\n')}\n`);
}

export function explainCommand(): Command {
  const command = new Command('explain').option(
    '--config <path>',
    'a limit file, or a folder of them (env: TOKENWELL_CONFIG)',
  );
  return addRemoteFlags(addLimitFlags(command))
    .description('show which rule applies to a descriptor, or why none does')
    .argument('<descriptor...>', 'key=value,key=value; a backslash escapes , and =')
    .option('--rlqs', 'take each as an RLQS bucket id, whose entries have no order')
    .addHelpText('after', EXAMPLES)
    .action(explain);
}

interface Result {
  readonly text: string;
  readonly explanation: Explained;
}

/** A bucket is a call of its own, with the descriptor that its entries are arranged into. */
function describeBucket(result: Result): string[] {
  const [, ...facts] = describeCall([result]);
  return [result.text, `  as the descriptor: ${result.explanation.descriptor}`, ...facts];
}

function describeCall(results: readonly Result[]): string[] {
  const rules = results.map(({ explanation }) => explanation.rule);
  return results.flatMap(({ text, explanation }) => {
    const { rule, miss } = explanation;
    if (!rule) {
      return [text, `  no limit: ${miss}`];
    }
    const replacer = results[replacerOf(rule, rules)];
    return [
      text,
      `  rule: ${rule.way}`,
      ...rule.facts.map((fact) => `  ${fact}`),
      ...(replacer ? [`  not applied in this call: replaced by the rule for ${replacer.text}`] : []),
    ];
  });
}
