import type { Context } from '../engine/context.js';
import type { RuleSet } from '../rules/rule-set.js';
import type { Descriptors, LimitOverride } from '../sdk/api.js';
import type { Path } from '../sdk/descriptors.js';
import { DescriptorIndex } from '../sdk/lease/descriptor-index.js';
import type { Plan } from './plan.js';

/** A longer key or value is matched each time, so that the number of plans bounds their memory. */
const LONGEST_STEP = 256;
/** A full cache starts again after this many times its size in misses. Filling it costs more than missing. */
const MISSES_A_PLAN = 16;

/** Were some of the plans that one line makes kept, V8 would put all that it makes in the old generation. */
function copyToKeep({ charges, bucketSize, override }: Plan): Plan {
  const copies = charges.map(({ key: { id, limits }, cost, role }) => ({ key: { id, limits }, cost, role }));
  return { charges: copies, bucketSize, override, row: -1, reuses: 0 };
}

/** Only a valid limit can equal one that was planned for, so it needs no checking here. */
function ifUnder(plan: Plan | undefined, limit: LimitOverride | undefined): Plan | undefined {
  const planned = plan?.override;
  const isSame =
    planned && limit ? planned.requests === limit.requests && planned.unit === limit.unit : planned === limit;
  return isSame ? plan : undefined;
}

/** Saves matching a descriptor again, under the limit that it had last. It holds no usage, so losing a plan loses nothing. */
export class PlanCache {
  readonly #maxPlans: number;
  readonly #context: Context;
  #index = new DescriptorIndex<Plan>();
  #misses = 0;
  /** Those that the plans were made by. */
  #rules: RuleSet;

  constructor(maxPlans: number, context: Context) {
    this.#maxPlans = maxPlans;
    this.#context = context;
    this.#rules = context.rules;
  }

  findByFields(descriptors: Descriptors, limit: LimitOverride | undefined): Plan | undefined {
    if (this.#rules !== this.#context.rules) this.#clear();
    return ifUnder(this.#index.findByFields(descriptors as Record<string, unknown>), limit);
  }

  /** For what `findByFields` has just failed to find. */
  getOrMake(path: Path, limit: LimitOverride | undefined, make: () => Plan): Plan {
    const known = ifUnder(this.#index.find(path), limit);
    if (known) return known;
    if (++this.#misses > this.#maxPlans * MISSES_A_PLAN) this.#clear();
    const plan = make();
    if (this.#misses <= this.#maxPlans && path.every((step) => step.length <= LONGEST_STEP))
      this.#index.add(path, copyToKeep(plan));
    return plan;
  }

  #clear(): void {
    this.#rules = this.#context.rules;
    this.#index = new DescriptorIndex();
    this.#misses = 0;
  }
}
