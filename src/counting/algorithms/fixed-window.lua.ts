export const FIXED_WINDOW = `
local function advance(meter, timeMs)
  local limit, counter = meter.limit, meter.counter
  local startMs = windowStartMs(limit, timeMs)
  if counter.atMs >= startMs then return end
  counter.used = windowEndMs(limit, counter.atMs) == startMs and counter.adjacent or 0
  counter.adjacent = 0
end

local function carried() return 0 end

local function shortfallMs(meter, cost, capacity)
  local limit, counter = meter.limit, meter.counter
  local endMs = windowEndMs(limit, counter.atMs)
  return (counter.adjacent + cost > capacity and windowEndMs(limit, endMs) or endMs) - counter.atMs
end

local function placeCredit(meter, tokens)
  local limit, counter = meter.limit, meter.counter
  local overdrawn = max(0, min(tokens, counter.used - limit.capacity))
  counter.adjacent = min(limit.capacity, counter.adjacent + overdrawn)
end

local function usageExpiryMs(meter)
  local endMs = windowEndMs(meter.limit, meter.counter.atMs)
  return meter.counter.adjacent > 0 and windowEndMs(meter.limit, endMs) or endMs
end
`;
