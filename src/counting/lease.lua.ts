import { defineScript, ROSTERS } from '../store/redis/script.js';
import { FAIR_SHARE } from './fair-share.lua.js';
import { CLAIM_MEMORY_MS, EARMARK_MS, OVERLOAD, PLANNED_WINDOW_MS, UNNAMED_LEASE_MS } from './lease.js';

/**
 * core/grant.ts, which gives the reasons. A job is `{ ask, meters, roster }`. It gives a reading, then
 * tokens, life, now, spare, retry, share and clients, then what each limit has left.
 */
export const LEASE = defineScript(`${ROSTERS}${FAIR_SHARE}
local function is_planned(meter)
  return meter.limit.algorithm == FIXED and meter.limit.window <= ${PLANNED_WINDOW_MS}
end

local function tightest(meters)
  local best = meters[1]
  for _, meter in ipairs(meters) do
    if room(meter) < room(best) then best = meter end
  end
  return best
end

local function trim_returnable(roster, meters)
  for i, meter in ipairs(meters) do
    local rolled = meter.limit.algorithm ~= BUCKET and window_start(meter.limit, meter.counter.at) > roster.mark
    local total, missing = 0, rolled and 0 or meter.counter.used
    for _, claim in ipairs(roster.members) do total = total + claim.returnable[i] end
    if total > missing then
      for _, claim in ipairs(roster.members) do claim.returnable[i] = claim.returnable[i] * missing / total end
    end
  end
end

local function fade_history(roster, binding)
  local rolled = window_start(binding.limit, now) > roster.mark
  local memory = 1000 + 1000 * #roster.members / max(1e-3, per_second(binding.limit))
  local kept, planned = 1 / (1 + max(0, now - roster.mark) / memory), is_planned(binding)
  if planned then kept = rolled and 0 or 1 end
  for _, claim in ipairs(roster.members) do
    claim.had = claim.had * kept
    if rolled and planned then claim.stock = 0 end
  end
end

local function settle(own, ask, meters)
  own.sequence = ask.sequence
  own.had = max(0, own.had + ask.spent - ask.returned)
  for i, meter in ipairs(meters) do
    local limit, counter = meter.limit, meter.counter
    local given = min(ask.returned, own.returnable[i] or 0)
    own.returnable[i] = (own.returnable[i] or 0) - given
    spend(meter, ask.spent - given)
    if limit.algorithm == FIXED then
      local overdrawn = max(0, min(ask.spent, counter.used - limit.capacity))
      counter.adjacent = min(limit.capacity, counter.adjacent + overdrawn)
    end
  end
end

local function fair_part(own, rivals, binding)
  local limit, left = binding.limit, room(binding)
  if left <= 0 or #rivals == 0 then return left end
  local planned, ahead = is_planned(binding), ${EARMARK_MS}
  if limit.algorithm ~= BUCKET then ahead = min(planned and INF or ahead, window_end(limit, now) - now) end
  local total = own.demand
  for _, claim in ipairs(rivals) do total = total + claim.demand end
  local deviations = planned and total > ${OVERLOAD} * per_second(limit) and 1 or 0
  local demands = { { had = own.had, wants = INF } }
  for i, claim in ipairs(rivals) do
    local per_ms = min(claim.demand, per_second(limit)) / 1000
    local unspent = max(0, claim.stock - per_ms * (now - claim.seen))
    local expected = per_ms * ahead
    local kept = floor(expected + deviations * math.sqrt(expected) - unspent)
    demands[i + 1] = { had = claim.had, wants = max(claim.unmet, kept) }
  end
  return max(0, water_level(demands, left) - own.had, limit.algorithm == FIXED and 0 or left - limit.capacity / 2)
end

local function run(job)
  local ask, meters = job.ask, load_meters(job.meters, 1)
  local roster = ask.client == '' and { mark = 0, members = {} } or open_roster(job.roster)
  trim_returnable(roster, meters)
  fade_history(roster, tightest(meters))
  roster.mark = now
  local own = { client = ask.client, had = 0, sequence = 0, returnable = {} }
  if ask.client ~= '' then own = enrol(roster, own) end
  local repeated = ask.client ~= '' and ask.sequence <= own.sequence
  if not repeated then settle(own, ask, meters) end
  own.demand = ask.demandPerSecond

  local binding, rivals, demands = tightest(meters), {}, { ask.demandPerSecond }
  for _, claim in ipairs(roster.members) do
    if claim ~= own and claim.active > now then
      rivals[#rivals + 1] = claim
      demands[#demands + 1] = claim.demand
    end
  end
  local part = fair_part(own, rivals, binding)
  local offered = part > 0 and room(binding) >= ask.need and max(ask.need, floor(part)) or 0
  local tokens = min(ask.want, offered)
  local slowest, retry, life = meters[1].limit, 0, ask.lifeMs
  local least_life = ask.client == '' and ${UNNAMED_LEASE_MS} or 1000
  for i, meter in ipairs(meters) do
    local limit = meter.limit
    spend(meter, tokens)
    note_asked(meter, ask.want + ask.spent - ask.returned)
    own.returnable[i] = min(repeated and INF or ask.holding, own.returnable[i] or 0) + tokens
    if per_second(limit) < per_second(slowest) then slowest = limit end
    retry = max(retry, wait(meter, ask.need))
    life = min(life, limit.algorithm == FIXED and window_end(limit, now) - now or max(least_life, limit.window))
  end

  local spare = max(0, offered - tokens)
  local over, index, left, reset = read(meters, ask.need, tokens == 0 and (ask.want > 0 or room(binding) < 0))
  if retry == INF then retry = reset end
  if spare < ask.need and binding.limit.algorithm == FIXED then
    retry = max(retry, window_end(binding.limit, now) - now)
  end

  own.ends, own.seen, own.active = now + ${CLAIM_MEMORY_MS}, now, now
  if ask.want > 0 or ask.demandPerSecond > 0 then own.active = now + min(ask.lifeMs, max(1000, slowest.window)) end
  own.stock, own.had = ask.holding + tokens, own.had + tokens
  own.unmet = tokens == 0 and ask.want > 0 and ask.need <= binding.limit.capacity and ask.need or 0
  local fastest, pace = 0, INF
  for _, meter in ipairs(meters) do
    fastest, pace = max(fastest, per_second(meter.limit)), min(pace, rate_for_now(meter))
  end
  local share = fair_rates(demands, min(fastest, pace))[1]
  local out = { over, index, left, reset, tokens, life, now, spare, ceil(retry), share, max(1, #roster.members) }
  for _, meter in ipairs(meters) do table.insert(out, tokens_left(meter)) end
  return out
end
`);
