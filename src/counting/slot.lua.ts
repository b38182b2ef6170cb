import { defineScript, ROSTERS } from '../store/redis/script.js';
import { SLOT_LIFE_MS } from './slot.js';

/** core/slots.ts. A job is `{ ask, roster, max }`. It gives the slots granted, and 1 if others may go. */
export const HOLD_SLOTS = defineScript(`${ROSTERS}
local function run(job)
  local ask, roster = job.ask, open_roster(job.roster)
  local own = enrol(roster, { client = ask.client, holding = 0, wanting = 0, served = 0 })
  if own.wanting == 0 then
    move_to_back(roster, own)
    local least = INF
    for _, holder in ipairs(roster.members) do
      if holder.wanting > 0 then least = min(least, holder.served) end
    end
    own.served = least < INF and least or 0
  end
  local withdrew = ask.holding < own.holding or ask.wanting < own.wanting
  own.holding, own.wanting, own.ends = ask.holding, ask.wanting, now + ${SLOT_LIFE_MS}

  local free, waiting, wanted_by_others, position, enrolled = job.max, 0, -own.wanting, 0, false
  for _, holder in ipairs(roster.members) do
    free, enrolled = free - holder.holding, enrolled or holder == own
    if holder.wanting > 0 then
      if holder.served < own.served or (holder.served == own.served and not enrolled) then position = position + 1 end
      waiting, wanted_by_others = waiting + 1, wanted_by_others + holder.wanting
    end
  end
  local granted = 0
  if enrolled and own.wanting > 0 then
    granted = max(0, min(ask.wanting, max(ceil((free - position) / waiting), free - wanted_by_others)))
  end
  own.holding, own.wanting = own.holding + granted, own.wanting - granted
  own.served = own.served + granted
  if own.holding == 0 and own.wanting == 0 then leave(roster, own.client) end
  return { granted, (granted > 0 or withdrew) and free > granted and wanted_by_others > 0 and 1 or 0 }
end
`);
