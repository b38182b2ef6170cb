import { SLOT_LIFE_MS } from '../model/slot.js';

/** It returns `granted`, `othersMayGo` as 0 or 1, and `clients`. */
export const SLOT = `
local function applySlots(ask, roster, most)
  local own = enrol(roster, { client = ask.client, holding = 0, wanting = 0, served = 0 })
  if own.wanting == 0 then
    moveToBack(roster, own)
    local least = INF
    for _, holder in ipairs(roster.members) do
      if holder.wanting > 0 then least = min(least, holder.served) end
    end
    own.served = least < INF and least or 0
  end
  local withdrew = ask.holding < own.holding or ask.wanting < own.wanting
  own.holding, own.wanting, own.untilMs = ask.holding, ask.wanting, nowMs + ${SLOT_LIFE_MS}

  local free, waiting, wantedByOthers, position, enrolled = most, 0, -own.wanting, 0, false
  for _, holder in ipairs(roster.members) do
    free, enrolled = free - holder.holding, enrolled or holder == own
    if holder.wanting > 0 then
      if holder.served < own.served or (holder.served == own.served and not enrolled) then position = position + 1 end
      waiting, wantedByOthers = waiting + 1, wantedByOthers + holder.wanting
    end
  end
  local granted = 0
  if enrolled and own.wanting > 0 then
    granted = max(0, min(ask.wanting, max(ceil((free - position) / waiting), free - wantedByOthers)))
  end
  own.holding, own.wanting = own.holding + granted, own.wanting - granted
  own.served = own.served + granted
  if own.holding == 0 and own.wanting == 0 then leave(roster, own.client) end
  return { granted, (granted > 0 or withdrew) and free > granted and wantedByOthers > 0 and 1 or 0, #roster.members }
end
`;
