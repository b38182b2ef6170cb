import { EARMARK_MS, HISTORY_MS, OVERLOAD, PLANNED_WINDOW_MS, SLOWEST_PER_SECOND } from './fair-part.js';

export const FAIR_PART = `
local function isPlanned(meter)
  return meter.limit.algorithm.resetsAtEdge and meter.limit.windowMs <= ${PLANNED_WINDOW_MS}
end

local function fadeHistory(roster, binding)
  local rolled, planned = windowStartMs(binding.limit, nowMs) > roster.markMs, isPlanned(binding)
  local memoryMs = ${HISTORY_MS} + 1000 * #roster.members / max(${SLOWEST_PER_SECOND}, perSecond(binding.limit))
  local kept = planned and (rolled and 0 or 1) or 1 / (1 + max(0, nowMs - roster.markMs) / memoryMs)
  for _, member in ipairs(roster.members) do
    member.had = member.had * kept
    if rolled and planned then member.stock = 0 end
  end
end

local function fairPart(own, rivals, binding)
  local limit, left = binding.limit, room(binding)
  if left <= 0 or #rivals == 0 then return left end
  local planned = isPlanned(binding)
  local endsInMs = limit.algorithm.hasWindows and windowEndMs(limit, nowMs) - nowMs or ${EARMARK_MS}
  local aheadMs = planned and endsInMs or min(${EARMARK_MS}, endsInMs)
  local total = own.demandPerSecond
  for _, rival in ipairs(rivals) do total = total + rival.demandPerSecond end
  local deviations = planned and total > ${OVERLOAD} * perSecond(limit) and 1 or 0
  local demands = { { had = own.had, wants = INF } }
  for i, rival in ipairs(rivals) do
    local perMs = min(rival.demandPerSecond, perSecond(limit)) / 1000
    local unspent = max(0, rival.stock - perMs * (nowMs - rival.seenAtMs))
    local expected = perMs * aheadMs
    local kept = floor(expected + deviations * math.sqrt(expected) - unspent)
    demands[i + 1] = { had = rival.had, wants = max(rival.unmet, kept) }
  end
  local part = waterLevel(demands, left) - own.had
  return max(0, part, limit.algorithm.resetsAtEdge and 0 or left - limit.capacity / 2)
end
`;
