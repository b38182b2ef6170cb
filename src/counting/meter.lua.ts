import { MAX_WINDOW_MS } from '../model/limit.js';
import { EPSILON, RELATIVE_EPSILON } from './meter.js';
import { REPORT_MS } from './window.js';

/** In Lua, `nowMs` is one value for the whole script, and `limit.algorithm` is the algorithm's entry. */
export const METER = `
local function unshared(meter)
  local limit, aside = meter.limit, meter.counter.aside
  if aside == 0 then return limit.capacity end
  local keepsOne = not limit.algorithm.hasWindows and isBrief(limit) and aside < limit.capacity
  return max(keepsOne and 1 or -INF, limit.capacity - aside)
end

local function advance(meter, timeMs)
  local counter = meter.counter
  if timeMs <= counter.atMs then return end
  meter.limit.algorithm.advance(meter, timeMs)
  counter.atMs = timeMs
  if counter.asideUntilMs > 0 and timeMs >= counter.asideUntilMs then
    counter.aside, counter.asideUntilMs, counter.asked = 0, 0, 0
  end
end

local function noteAsked(meter, tokens)
  local counter = meter.counter
  if counter.asideUntilMs > 0 and tokens > 0 then counter.asked = counter.asked + tokens end
end

local function balance(meter)
  local limit = meter.limit
  local left = unshared(meter) - meter.counter.used + (${EPSILON} + limit.capacity * ${RELATIVE_EPSILON})
  return left - limit.algorithm.carried(meter)
end

local function room(meter)
  if meter.counter.heldUntilMs > nowMs then return min(-1, balance(meter)) end
  return balance(meter)
end

local function spend(meter, tokens)
  local counter = meter.counter
  counter.used = min(${Number.MAX_SAFE_INTEGER}, max(0, counter.used + tokens))
  if counter.alias and counter.atMs < counter.alias.untilMs then counter.alias.used = counter.used end
end

local function shortfallMs(meter, cost)
  if balance(meter) >= cost then return 0 end
  local capacity = unshared(meter)
  if cost > capacity then return ${REPORT_MS} end
  return meter.limit.algorithm.shortfallMs(meter, cost, capacity)
end

local function waitMs(meter, cost)
  if cost > meter.limit.capacity then return INF end
  local shortMs = shortfallMs(meter, cost)
  if shortMs > 0 then return min(${MAX_WINDOW_MS}, meter.counter.atMs - nowMs + shortMs) end
  return max(0, meter.counter.heldUntilMs - nowMs)
end

local function renewalMs(meter)
  if not meter.limit.algorithm.hasWindows then return waitMs(meter, unshared(meter)) end
  return windowEndMs(meter.limit, meter.counter.atMs) - nowMs
end

local function expiryMs(meter)
  local counter = meter.counter
  if counter.used > 0 or counter.adjacent > 0 then
    return max(meter.limit.algorithm.usageExpiryMs(meter), counter.asideUntilMs)
  end
  return max(counter.heldUntilMs > nowMs and counter.heldUntilMs or 0, counter.asideUntilMs)
end
`;
