import type { Limit } from './limit.js';

export interface LimitState extends Pick<Limit, 'name' | 'algorithm' | 'requests' | 'windowMs' | 'capacity'> {
  /** Negative when overdrawn. */
  readonly remaining: number;
  readonly resetMs: number;
}

/** What one descriptor draws on, and how much of it is left. */
export interface DescriptorState {
  readonly source: string;
  /** Empty when no rule applies. */
  readonly rule: string;
  readonly shadow: boolean;
  readonly limits: readonly LimitState[];
}
