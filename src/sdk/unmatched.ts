import { toText } from '../base/bytes.js';
import type { CallDescriptor } from '../model/call.js';
import type { RuleTerms, Service, Target } from '../model/service.js';
import type { Monitor } from './monitor.js';
import { MAX_WARNINGS, quoted, Warnings } from './warnings.js';

/** Keys that a warning lists. No real rule is deeper. */
const MAX_KEYS_SHOWN = 16;
/** Shapes that are asked about. A program has a few; only keys that come from its users make more. */
const MAX_LOOKUPS = 20 * MAX_WARNINGS;

const keysOf = ({ entries }: CallDescriptor) => entries.map(({ key }) => toText(key));

/** It names keys and no values, which can be secrets; so it is the same for every descriptor of a shape. */
function warningOf(domain: string, descriptor: CallDescriptor): string {
  const keys = keysOf(descriptor).slice(0, MAX_KEYS_SHOWN).map(quoted).join(', ');
  const name = quoted(toText(domain));
  return descriptor.override
    ? `The domain ${name} has no limit file, so the limit given for the keys [${keys}] is ignored and nothing limits them.`
    : `No rule of the domain ${name} matches a descriptor with the keys [${keys}], so nothing limits it. Check the domain, and the keys' spelling and order.`;
}

/** Tells of descriptors that match no rule, once for each shape. */
export class Unmatched {
  readonly #service: Service;
  readonly #monitor: Monitor;
  readonly #warnings = new Warnings('TOKENWELL_UNMATCHED');
  readonly #lookedUp = new Set<string>();

  constructor({ service, monitor }: { service: Service; monitor: Monitor }) {
    this.#service = service;
    this.#monitor = monitor;
  }

  /** A rule that sets no rate, such as one with only `max_concurrent`, is no mistake. */
  note(domain: string, descriptor: CallDescriptor, terms: Pick<RuleTerms, 'kind' | 'rule'>): void {
    if (terms.kind !== 'unmatched' || terms.rule !== '') return;
    if (this.#warnings.give(warningOf(domain, descriptor)))
      this.#monitor.sawUnmatched({ domain: toText(domain), keys: keysOf(descriptor) });
  }

  /** For replies that do not name the rule: asks in the background, at no cost, once for each shape. */
  lookUp({ domain, descriptors }: Target): void {
    for (const descriptor of descriptors) {
      if (descriptor.bucket || this.#lookedUp.size >= MAX_LOOKUPS) continue;
      const shape = warningOf(domain, descriptor);
      if (this.#lookedUp.has(shape)) continue;
      this.#lookedUp.add(shape);
      const call = { domain, descriptors: [{ ...descriptor, cost: 0 }], cost: 0 };
      this.#service.prefetch({ call }).then(
        ({
          verdict: {
            statuses: [status],
          },
          terms,
        }) => {
          // A plain server gives an unlimited rule the highest remainder.
          const missed = status && !status.limit && status.remaining === 0;
          this.note(domain, descriptor, terms?.[0] ?? { kind: missed ? 'unmatched' : 'limited', rule: '' });
        },
        () => this.#lookedUp.delete(shape),
      );
    }
  }
}
