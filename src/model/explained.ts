/** For people: the rule that a descriptor matches, or why it matches none. */
export interface Explained {
  /** The entries in the order in which they were matched, as `key=value,key=value`. */
  readonly descriptor: string;
  readonly rule?: ExplainedRule | undefined;
  /** Why there is no rule, and what was probably meant. Empty when there is one. */
  readonly miss: string;
}

export interface ExplainedRule {
  /** The steps that lead to it: `plan=gold > ip in 10.0.0.0/8`. */
  readonly way: string;
  /** What it does, one fact an item. */
  readonly facts: readonly string[];
  /** Whether it has a rate limit, and not only `max_concurrent` or `unlimited`. */
  readonly limited: boolean;
  readonly unlimited: boolean;
  readonly names: readonly string[];
  readonly replaces: readonly string[];
}
