import type { FleetEvent, PacedBooking, Slots } from '../model/service.js';
import type { SlotAsk } from '../model/slot.js';
import { loadOwnService, type Methods, type TargetMessage } from './own-service.js';

export const TURNS_PROTO = 'tokenwell/v1/turns.proto';
export const TURNS_SERVICE = 'tokenwell.v1.Turns';

export interface EventMessage {
  kind: number;
  counter?: string;
  untilMs?: number;
}

export interface TurnsShape {
  Wait: [TargetMessage & { cost: number; maxWaitMs?: number | undefined }, { waitedMs: number }];
  Pause: [TargetMessage & { durationMs: number }, { events: EventMessage[] }];
  Reserve: [TargetMessage & { client: string; costs: readonly number[]; withinMs?: number }, PacedBooking];
  HoldSlots: [TargetMessage & SlotAsk, Slots];
  Watch: [object, EventMessage];
}

let methods: Methods<TurnsShape> | undefined;

/** Loaded on first use: most clients never wait. */
export function turnsMethods(): Methods<TurnsShape> {
  methods ??= loadOwnService<TurnsShape>(TURNS_SERVICE);
  return methods;
}

const KINDS = ['changed', 'paused', 'freed'] as const;

export function eventToMessage(event: FleetEvent): EventMessage {
  return { ...event, kind: KINDS.indexOf(event.kind) };
}

/** A kind from a later server reads as `changed`, which is always safe. */
export function eventFromMessage({ kind, counter = '', untilMs = 0 }: EventMessage): FleetEvent {
  if (KINDS[kind] === 'paused') return { kind: 'paused', counter, untilMs };
  return KINDS[kind] === 'freed' ? { kind: 'freed', counter } : { kind: 'changed' };
}
