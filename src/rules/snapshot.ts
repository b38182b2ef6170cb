import { type Chunks, jsonLines, parseJsonLines, toChunks } from '../base/lines.js';
import { atOnce, type Work } from '../base/slices.js';
import { type BuildOptions, buildingRuleSet } from './build-rule-set.js';
import type { RuleSet } from './rule-set.js';
import type { DescriptorSpec, DomainSpec } from './spec.js';

/** Limits that have been checked, in the form in which they pass between processes. */
export type Snapshot = Chunks;

/** One domain or descriptor, and how many are nested in it. Those follow it, each with its own. */
type Line = [spec: Omit<DomainSpec | DescriptorSpec, 'descriptors'>, nested: number];

function* linesOf(specs: Iterable<DomainSpec | DescriptorSpec>): Generator<Line> {
  for (const { descriptors = [], ...own } of specs) {
    yield [own, descriptors.length];
    yield* linesOf(descriptors);
  }
}

export function takeSnapshot(specs: readonly DomainSpec[]): Snapshot {
  return atOnce(toChunks(jsonLines(linesOf(specs))));
}

/** Each spec is made when the build reaches it. Made all at once, they would outlive the young generation. */
export function* restoreSnapshot(snapshot: Snapshot, options: BuildOptions): Work<RuleSet> {
  const lines = parseJsonLines<Line>(snapshot);
  function* next<Spec>(count: number): Generator<Spec> {
    for (let left = count; left > 0; left--) {
      const { value } = lines.next();
      if (!value) return;
      const [own, length] = value;
      yield Object.assign(own, { descriptors: Object.assign(next(length), { length }) });
    }
  }
  return (yield* buildingRuleSet(next<DomainSpec>(Number.POSITIVE_INFINITY), options)).ruleSet;
}
