import { MAX_UINT32 } from '../model/limit.js';
import { defineScript, ROSTERS } from '../store/redis/script.js';
import { FAIR_SHARE } from './fair-share.lua.js';
import { OTHERS_SPAN_MS, SHARE_LIFE_MS, SPREAD_SECONDS, TOLERANCE } from './share.js';

/**
 * core/share.ts, which gives the reasons. A job is `{ ask, meters, roster }`. It gives the rate, the
 * rate that is due, the burst, the headroom, and 1 if others should ask.
 */
export const SHARE = defineScript(`${ROSTERS}${FAIR_SHARE}
local function is_near(rate, due)
  return math.abs(rate - due) <= ${TOLERANCE} * max(rate, due)
end

local function supply_of(meter, unreported)
  local limit, counter = meter.limit, meter.counter
  if counter.held > now + 1000 then return 0 end
  if is_brief(limit) then return per_second(limit) end
  local left = balance(meter) + counter.aside - unreported
  local renewing = limit.algorithm == BUCKET and per_second(limit) * ${SPREAD_SECONDS} or 0
  return max(0, floor(left + renewing)) / ${SPREAD_SECONDS}
end

local function want_of(member, supply, brief)
  if member.demand < 0 then return brief and supply or supply / 2 end
  if member.client == '' then return min(supply, max(member.demand * 1.1, brief and 0 or supply / 4)) end
  return brief and member.demand * 1.1 + min(1, supply / 20) or member.demand * 2 + min(1, supply / 4)
end

local function measure_others(roster, meters)
  local demand = 0
  for _, meter in ipairs(meters) do
    if is_brief(meter.limit) and meter.counter.used + meter.counter.adjacent > 0 then demand = -1 end
  end
  local others = enrol(roster, { client = '', demand = demand, rate = 0, reported = now })
  others.ends = now + ${SHARE_LIFE_MS}
  if now - others.reported < ${OTHERS_SPAN_MS} then return end
  others.demand, others.reported = 1000 * meters[1].counter.asked / (now - others.reported), now
  for _, meter in ipairs(meters) do meter.counter.asked = 0 end
end

local function run(job)
  local ask, meters, roster = job.ask, load_meters(job.meters, 1), open_roster(job.roster)
  measure_others(roster, meters)
  local own = enrol(roster, { client = ask.client, rate = 0, reported = now })
  local rate_before = own.rate
  own.demand, own.ends = ask.demandPerSecond or -1, now + (ask.leavesInMs or ${SHARE_LIFE_MS})
  if ask.used then own.reported = now end
  for _, meter in ipairs(meters) do
    if not is_brief(meter.limit) then spend(meter, ask.used or 0) end
  end
  if own.ends <= now then leave(roster, own.client) end
  local members, unreported = roster.members, 0
  for _, member in ipairs(members) do
    unreported = unreported + min(member.rate, max(0, member.demand)) * max(0, now - member.reported) / 1000
  end

  local supply, limit, lasting = INF, nil, ${MAX_UINT32}
  for _, meter in ipairs(meters) do
    local offered = supply_of(meter, unreported)
    if offered < supply then supply, limit = offered, meter.limit end
    if not is_brief(meter.limit) then lasting = min(lasting, offered) end
  end
  local brief, wants = is_brief(limit), {}
  for i, member in ipairs(members) do wants[i] = want_of(member, supply, brief) end
  local dues, due, free, off = fair_rates(wants, supply), 0, supply, false
  for i, member in ipairs(members) do
    if not brief then dues[i] = min(dues[i], (dues[i] + wants[i]) / 2) end
    if member == own then
      due = dues[i]
    else
      free, off = free - member.rate, off or (member.client ~= '' and not is_near(member.rate, dues[i]))
    end
  end
  local possible = max(0, min(due, free))
  if not ask.leavesInMs and not (is_near(own.rate, possible) and own.rate <= free) then own.rate = possible end

  local standing, last_end = 0, 0
  for _, member in ipairs(members) do
    if member.client ~= '' then standing, last_end = standing + member.rate, max(last_end, member.ends) end
  end
  for _, meter in ipairs(meters) do
    local counter, capacity = meter.counter, meter.limit.capacity
    local part = standing > 0 and min(1, standing / per_second(meter.limit)) or 0
    counter.aside = is_brief(meter.limit) and capacity * part or min(capacity, standing * ${SPREAD_SECONDS})
    counter.aside_ends = last_end
    if last_end == 0 then counter.asked = 0 end
  end
  if last_end == 0 then roster.members = {} end

  local news = ask.used or ask.leavesInMs or own.rate ~= rate_before
  local most = brief and supply > 0 and min(own.rate / 2, limit.capacity * own.rate / supply) or own.rate
  return { own.rate, due, max(1, floor(most)), lasting * ${SPREAD_SECONDS} / #members, news and off and 1 or 0 }
end
`);
