/** A rule's part in `replaces`. */
export interface Replaceable {
  readonly names: readonly string[];
  readonly replaces: readonly string[];
  readonly unlimited: boolean;
}

/** The place of the first of a call's rules that replaces this one, or -1. An unlimited rule is never replaced. */
export function replacerOf(rule: Replaceable, rules: readonly (Replaceable | undefined)[]): number {
  if (rule.unlimited || rule.names.length === 0) return -1;
  return rules.findIndex((other) => other?.replaces.some((name) => rule.names.includes(name)));
}
