import { MAX_WINDOW_MS } from '../../model/limit.js';

export const TOKEN_BUCKET = `
local function refill(meter)
  local limit, counter = meter.limit, meter.counter
  if counter.aside == 0 or not isBrief(limit) then return limit.requests end
  return limit.capacity > 0 and limit.requests * max(0, 1 - counter.aside / limit.capacity) or 0
end

local function advance(meter, timeMs)
  local counter = meter.counter
  counter.used = max(0, counter.used - (timeMs - counter.atMs) * refill(meter) / meter.limit.windowMs)
end

local function carried() return 0 end

local function shortfallMs(meter, cost, capacity)
  local excess = meter.counter.used + cost - capacity
  return refill(meter) > 0 and excess * meter.limit.windowMs / refill(meter) or meter.limit.windowMs
end

local function placeCredit() end

local function usageExpiryMs(meter)
  local limit, counter = meter.limit, meter.counter
  local drainMs = limit.requests > 0 and counter.used * limit.windowMs / limit.requests or 0
  return counter.atMs + min(${MAX_WINDOW_MS}, max(limit.windowMs, drainMs))
end
`;
