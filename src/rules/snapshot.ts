import { type Chunks, jsonLines, parseJsonLines, toChunks } from '../core/lines.js';
import { atOnce, type Work } from '../core/slices.js';
import { type BuildOptions, buildingRuleSet } from './build-rule-set.js';
import type { RuleSet } from './rule-set.js';
import type { DescriptorSpec, DomainSpec } from './spec.js';

/** Limits that have been checked, in the form in which they pass between threads and processes. */
export type Snapshot = Chunks;

/** One domain or descriptor without what is nested in it, which follows at the next depth. */
type Line = [depth: number, spec: Omit<DomainSpec, 'descriptors'> | DescriptorSpec];

function* linesOf(specs: readonly (DomainSpec | DescriptorSpec)[], depth: number): Generator<Line> {
  for (const { descriptors = [], ...own } of specs) {
    yield [depth, own];
    yield* linesOf(descriptors, depth + 1);
  }
}

export function takeSnapshot(specs: readonly DomainSpec[]): Snapshot {
  return atOnce(toChunks(jsonLines(linesOf(specs, 0))));
}

export function* restoreSnapshot(snapshot: Snapshot, options: BuildOptions): Work<RuleSet> {
  const domains: DomainSpec[] = [];
  /** By depth, from 1: the list that a descriptor joins. */
  const lists: DescriptorSpec[][] = [];
  for (const [depth, own] of parseJsonLines<Line>(snapshot)) {
    const descriptors: DescriptorSpec[] = [];
    lists[depth + 1] = descriptors;
    if ('domain' in own) domains.push({ ...own, descriptors });
    else lists[depth]?.push(Object.assign(own, { descriptors }));
    yield;
  }
  return (yield* buildingRuleSet(domains, options)).ruleSet;
}
