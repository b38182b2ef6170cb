import { LOOK_AHEAD_MS } from '../model/turn.js';

export const PAUSE = `
local function savedCounters(line)
  return line.beforePause and line.beforePause.markMs == line.markMs and line.beforePause.counters or {}
end

local function save(meter)
  local counter = meter.counter
  return {
    windowMs = meter.limit.windowMs,
    atMs = counter.atMs, used = counter.used, adjacent = counter.adjacent, heldUntilMs = counter.heldUntilMs,
  }
end

local function applyPause(lane, untilMs)
  local line, counters = lane.line, {}
  for i, meter in ipairs(lane.meters) do counters[i] = save(meter) end
  if line.markMs > nowMs then counters = savedCounters(line) end
  line.markMs = max(line.markMs, untilMs)
  line.beforePause = { markMs = line.markMs, counters = counters }
  for _, member in ipairs(line.members) do
    if member.turnAtMs < untilMs then member.turnAtMs = 0 end
  end
  for _, meter in ipairs(lane.meters) do
    local limit, counter = meter.limit, meter.counter
    advance(meter, untilMs)
    counter.heldUntilMs = max(counter.heldUntilMs, untilMs)
    if not limit.algorithm.hasWindows then counter.used = max(counter.used, limit.capacity - 1) end
  end
end

local function bringBack(meter, saved)
  local limit, counter = meter.limit, meter.counter
  local hasWindows = limit.algorithm.hasWindows
  local hasLostUsage = not hasWindows or windowStartMs(limit, counter.atMs) > nowMs
  if hasLostUsage and saved and saved.windowMs == limit.windowMs then
    counter.atMs, counter.used, counter.adjacent, counter.heldUntilMs = saved.atMs, saved.used, saved.adjacent, saved.heldUntilMs
    return advance(meter, nowMs)
  end
  if hasLostUsage and hasWindows then counter.used = limit.capacity end
  counter.atMs, counter.heldUntilMs = nowMs, 0
end

local function applyResume(lane)
  local line = lane.line
  if line.markMs <= nowMs then return end
  local isEnding = line.markMs <= nowMs + ${LOOK_AHEAD_MS}
  for _, member in ipairs(line.members) do
    if isEnding and member.untilMs >= line.markMs + ${LOOK_AHEAD_MS} then return end
  end
  local saved = savedCounters(line)
  for i, meter in ipairs(lane.meters) do
    if meter.counter.heldUntilMs > nowMs then bringBack(meter, saved[i]) end
  end
  line.markMs, line.beforePause = 0, nil
end
`;
