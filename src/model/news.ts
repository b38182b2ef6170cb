import type { Bytes } from '../base/bytes.js';

/** A counter has no token left. */
export interface Spent {
  /** `spentId` of the descriptor, so that a process can recognise one that it has never asked about. */
  readonly id: string;
  readonly counter: string;
  /** Until it has one again. */
  readonly forMs: number;
}

/** What the processes that lease in one domain are told, so that they lend nothing on a spent counter. */
export interface News {
  /** Limits changed, or news was missed: what was heard before is void. */
  readonly startsOver: boolean;
  /** Counters that have room again, sooner than was said. */
  readonly freed: readonly string[];
  readonly spent: readonly Spent[];
}

/** Between replicas. One with no `news` says that a process is listening. */
export interface NewsEvent {
  readonly kind: 'news';
  readonly domain: Bytes;
  readonly news?: News;
}
