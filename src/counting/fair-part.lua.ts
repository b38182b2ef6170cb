import {
  CONTENDED_MS,
  EARMARK_MS,
  HISTORY_MS,
  MOST_BY_CHANCE,
  PLANNED_WINDOW_MS,
  SLOWEST_PER_SECOND,
} from './fair-part.js';

export const FAIR_PART = `
local function isPlanned(meter)
  return meter.limit.algorithm.resetsAtEdge and meter.limit.windowMs <= ${PLANNED_WINDOW_MS}
end

local function fadeHistory(roster, binding, clients)
  local rolled, planned = windowStartMs(binding.limit, nowMs) > roster.markMs, isPlanned(binding)
  if planned and not rolled then return end
  local memoryMs = ${HISTORY_MS} + 1000 * clients / max(${SLOWEST_PER_SECOND}, perSecond(binding.limit))
  local kept = planned and 0 or 1 / (1 + max(0, nowMs - roster.markMs) / memoryMs)
  for _, member in ipairs(roster.members) do
    member.had = member.had * kept
    if planned then member.stock = 0 end
  end
end

local function isContended(roster, binding)
  local limit = binding.limit
  local sinceMs = isPlanned(binding) and windowStartMs(limit, nowMs) - limit.windowMs or nowMs - ${CONTENDED_MS}
  return roster.shortAtMs and roster.shortAtMs >= sinceMs
end

local function needOf(rival, meter, aheadMs)
  local busyMs = rival.seenAtMs - (rival.busySinceMs or rival.seenAtMs)
  local perMs = min(rival.demandPerSecond, perSecond(meter.limit)) / 1000
  local unspent = max(0, rival.stock - perMs * (nowMs - rival.seenAtMs))
  return max(busyMs > 0 and rival.unmet or 0, floor(perMs * min(aheadMs, busyMs) - unspent))
end

local function fairPart(own, rivals, binding)
  local limit, left = binding.limit, room(binding)
  if left <= 0 or #rivals.members == 0 then return left end
  local endsInMs = limit.algorithm.hasWindows and windowEndMs(limit, nowMs) - nowMs or ${EARMARK_MS}
  local aheadMs = isPlanned(binding) and endsInMs or min(${EARMARK_MS}, endsInMs)
  local demands, kept = {}, 0
  for i, rival in ipairs(rivals.members) do demands[i] = { had = rival.had, wants = needOf(rival, binding, aheadMs) } end
  local had = isPlanned(binding) and own.had - min(${MOST_BY_CHANCE}, 2 * math.sqrt(own.had)) or own.had
  table.insert(demands, { had = had, wants = INF })
  local level = waterLevel(demands, left / rivals.weight)
  for i = 1, #rivals.members do kept = kept + max(0, min(demands[i].wants, level - demands[i].had)) end
  local anyones = limit.algorithm.resetsAtEdge and 0 or left - limit.capacity / 2
  return max(0, level > had and left - kept * rivals.weight or 0, anyones)
end
`;
