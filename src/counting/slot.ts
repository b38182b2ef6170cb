import { SLOT_LIFE_MS, type SlotAsk, type SlotGrant } from '../model/slot.js';
import { enrol, leave, type Member, moveToBack, type Roster } from './roster.js';

export interface SlotMember extends Member {
  holding: number;
  wanting: number;
  /** Slots it has been granted, counted from where the others stood when it joined the line. */
  served: number;
}

/** Shares `max` slots. Of the clients that wait, the one that has been served least goes first. */
export function applySlots(ask: SlotAsk, roster: Roster<SlotMember>, max: number, nowMs: number): SlotGrant {
  const own = enrol(roster, { client: ask.client, untilMs: 0, holding: 0, wanting: 0, served: 0 });
  if (own.wanting === 0) {
    moveToBack(roster, own);
    const served = roster.members.filter((holder) => holder.wanting > 0).map((holder) => holder.served);
    own.served = served.length > 0 ? Math.min(...served) : 0;
  }
  const withdrew = ask.holding < own.holding || ask.wanting < own.wanting;
  own.holding = ask.holding;
  own.wanting = ask.wanting;
  own.untilMs = nowMs + SLOT_LIFE_MS;

  const free = max - roster.members.reduce((sum, holder) => sum + holder.holding, 0);
  const waiting = roster.members.filter((holder) => holder.wanting > 0).sort((a, b) => a.served - b.served);
  // Slots are dealt round the line; a client that is not in it has no part.
  const position = waiting.indexOf(own);
  const part = position < 0 ? 0 : Math.ceil((free - position) / waiting.length);
  const wantedByOthers = waiting.reduce((sum, holder) => sum + holder.wanting, 0) - own.wanting;
  const granted =
    position < 0 ? 0 : Math.max(0, Math.min(ask.wanting, Math.max(part, free - wantedByOthers)));
  own.holding += granted;
  own.wanting -= granted;
  own.served += granted;
  if (own.holding === 0 && own.wanting === 0) leave(roster, own.client);
  // Only a change is announced, or waiting clients would wake one another for ever.
  const changed = granted > 0 || withdrew;
  return {
    granted,
    othersMayGo: changed && free > granted && wantedByOthers > 0,
    clients: roster.members.length,
  };
}
