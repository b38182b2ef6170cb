import { LOOK_AHEAD_MS } from '../model/turn.js';
import { COLLECT_MS, RESUME_MS, RETURN_MS, SHORT_REACH_MS, URGENCY_MEMORY_MS } from './line.js';

export const LINE = `
local function fitsAtMs(meter, cost)
  local limit, counter = meter.limit, meter.counter
  local inOrderMs, spare = nowMs + waitMs(meter, cost), balance(meter) - cost
  if inOrderMs == nowMs or inOrderMs > nowMs + ${LOOK_AHEAD_MS} or spare < 1 then return inOrderMs end
  local startMs = limit.algorithm.hasWindows and windowStartMs(limit, counter.atMs) or 0
  return min(inOrderMs, max(startMs, counter.atMs - spare * limit.windowMs / limit.requests))
end

local function earliestMs(lane, cost)
  local timeMs = max(nowMs, lane.line.markMs)
  for _, meter in ipairs(lane.meters) do
    local limit, counter = meter.limit, meter.counter
    timeMs = max(timeMs, fitsAtMs(meter, cost))
    local isResuming = counter.atMs < lane.line.markMs + ${RESUME_MS}
    if isResuming and cost > 0 and limit.algorithm.hasWindows then
      timeMs = max(timeMs, counter.atMs + cost * min(${RESUME_MS}, limit.windowMs) / limit.requests)
    end
  end
  return timeMs
end

local function bookAt(lane, cost, atMs)
  for _, meter in ipairs(lane.meters) do
    advance(meter, atMs)
    spend(meter, cost)
    meter.counter.heldUntilMs = max(meter.counter.heldUntilMs, atMs)
  end
end

local function copyOf(lane)
  local meters = {}
  for i, meter in ipairs(lane.meters) do
    local counter = {}
    for field, value in pairs(meter.counter) do counter[field] = value end
    counter.alias = nil
    meters[i] = { limit = meter.limit, counter = counter }
  end
  return { meters = meters, line = lane.line, weight = lane.weight, costs = lane.costs }
end

local function isWaiting(member)
  return member.cost > 0 and member.turnAtMs == 0
end

local function priorityOf(member)
  return member.priority or 0
end

local function notePriority(line, priority)
  if not line.urgency or line.urgency.untilMs <= nowMs or priority >= line.urgency.priority then
    line.urgency = { priority = priority, untilMs = nowMs + ${URGENCY_MEMORY_MS} }
  end
end

local function reachMs(lane, priority)
  local urgency = lane.line.urgency
  return urgency and urgency.priority > priority and ${SHORT_REACH_MS} or ${LOOK_AHEAD_MS}
end

local function outrankedUntilMs(lane, own, priority)
  local untilMs = 0
  for _, member in ipairs(lane.line.members) do
    if member ~= own and priorityOf(member) > priority then untilMs = max(untilMs, member.backlogUntilMs or 0) end
  end
  return untilMs > nowMs and untilMs or 0
end

local function waitingAhead(line, own)
  local place, ahead, indexes = indexOf(line, own.client) or INF, {}, {}
  for index, member in ipairs(line.members) do
    local goesBefore = priorityOf(member) > priorityOf(own) or (priorityOf(member) == priorityOf(own) and index < place)
    if isWaiting(member) and goesBefore then ahead[#ahead + 1], indexes[member] = member, index end
  end
  -- Lua's sort is not stable.
  table.sort(ahead, function(a, b)
    if priorityOf(a) == priorityOf(b) then return indexes[a] < indexes[b] end
    return priorityOf(a) > priorityOf(b)
  end)
  return ahead
end

local function serveLine(lane, own, cost)
  if own.turnAtMs + ${COLLECT_MS} >= nowMs and own.cost >= cost then return max(nowMs, own.turnAtMs) end
  if not isWaiting(own) then moveToBack(lane.line, own) end
  own.turnAtMs = 0
  local current, level = lane, nil
  for _, member in ipairs(waitingAhead(lane.line, own)) do
    if priorityOf(member) ~= level and outrankedUntilMs(lane, own, priorityOf(member)) > 0 then break end
    level = priorityOf(member)
    local atMs = earliestMs(current, member.cost)
    if atMs < INF then
      if current == lane and atMs > nowMs + reachMs(lane, level) then current = copyOf(lane) end
      bookAt(current, member.cost, atMs)
      if current == lane then member.turnAtMs = atMs end
      member.backlogUntilMs = atMs + ${RETURN_MS}
    end
  end
  return earliestMs(current, cost)
end
`;
