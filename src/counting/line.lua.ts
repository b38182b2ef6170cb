import { LOOK_AHEAD_MS } from '../model/turn.js';
import { COLLECT_MS, RESUME_MS } from './line.js';

export const LINE = `
local function earliestMs(lane, cost)
  local timeMs = max(nowMs, lane.line.markMs)
  for _, meter in ipairs(lane.meters) do
    local limit, counter = meter.limit, meter.counter
    timeMs = max(timeMs, nowMs + waitMs(meter, cost))
    local isResuming = counter.atMs < lane.line.markMs + ${RESUME_MS}
    if isResuming and limit.algorithm.hasWindows then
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
  return { meters = meters, line = lane.line, weight = lane.weight }
end

local function isWaiting(member)
  return member.cost > 0 and member.turnAtMs == 0
end

local function serveLine(lane, own, cost)
  if own.turnAtMs + ${COLLECT_MS} >= nowMs and own.cost >= cost then return max(nowMs, own.turnAtMs) end
  if not isWaiting(own) then moveToBack(lane.line, own) end
  own.turnAtMs = 0
  local current = lane
  for _, member in ipairs(lane.line.members) do
    if member == own then break end
    local atMs = isWaiting(member) and earliestMs(current, member.cost) or INF
    if atMs < INF then
      if current == lane and atMs > nowMs + ${LOOK_AHEAD_MS} then current = copyOf(lane) end
      bookAt(current, member.cost, atMs)
      if current == lane then member.turnAtMs = atMs end
    end
  end
  return earliestMs(current, cost)
end

local function applyPause(lane, untilMs)
  lane.line.markMs = max(lane.line.markMs, untilMs)
  for _, member in ipairs(lane.line.members) do
    if member.turnAtMs < untilMs then member.turnAtMs = 0 end
  end
  for _, meter in ipairs(lane.meters) do
    local limit, counter = meter.limit, meter.counter
    advance(meter, untilMs)
    counter.heldUntilMs = max(counter.heldUntilMs, untilMs)
    if not limit.algorithm.hasWindows then counter.used = max(counter.used, limit.capacity - 1) end
  end
end
`;
