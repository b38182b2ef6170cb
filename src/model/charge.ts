/**
 * How a descriptor bears on its call. The call is rejected when any `enforced` descriptor is over,
 * or when every `quota` one is. An `advisory` one is counted but rejects nothing.
 */
export type Role = 'enforced' | 'quota' | 'advisory';

export interface ChargeTerms {
  /** Negative for a refund. */
  readonly cost: number;
  readonly role: Role;
}

/** What a key looks like after an operation, told by the limit that binds it most. */
export interface Reading {
  readonly over: boolean;
  readonly limitIndex: number;
  /** Whole tokens left; negative when overdrawn. */
  readonly room: number;
  /** When over, how long until the same cost fits; otherwise, until the limit renews. */
  readonly resetMs: number;
}
