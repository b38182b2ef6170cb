import { MAX_WINDOW_MS } from '../model/limit.js';
import { EPSILON, RELATIVE_EPSILON, REPORT_MS } from './meter.js';
import { PACE_MS } from './pace.js';

/** core/meter.ts, `rateForNow` from core/pace.ts and `read` from core/charge.ts. A limit is `{ algorithm, requests, window, … }`. */
export const METER = `
local floor, ceil, min, max, INF = math.floor, math.ceil, math.min, math.max, math.huge
local FIXED, SLIDING, BUCKET = 0, 1, 2

-- Counts from March of year 0 in eras of 400 years, which puts each leap day at the end of a year.
local function month_start(time)
  local days = floor(time / 86400000)
  local of_era = (days + 719468) % 146097
  local year = floor((of_era - floor(of_era / 1460) + floor(of_era / 36524) - floor(of_era / 146096)) / 365)
  local of_year = of_era - (365 * year + floor(year / 4) - floor(year / 100))
  local month = floor((5 * of_year + 2) / 153)
  return (days - of_year + floor((153 * month + 2) / 5)) * 86400000
end

local function window_start(limit, time)
  if limit.calendar then return month_start(time) end
  return floor(time / limit.window) * limit.window
end

local function window_end(limit, time)
  if limit.calendar then return month_start(month_start(time) + 31 * 86400000) end
  return floor(time / limit.window) * limit.window + limit.window
end

local function is_brief(limit)
  local fills_soon = limit.algorithm == BUCKET and limit.capacity * limit.window < ${2 * REPORT_MS} * limit.requests
  return fills_soon or limit.window <= ${2 * REPORT_MS}
end

local function unshared(meter)
  local limit, aside = meter.limit, meter.counter.aside
  if aside == 0 then return limit.capacity end
  local keeps_one = limit.algorithm == BUCKET and is_brief(limit) and aside < limit.capacity
  return max(keeps_one and 1 or -INF, limit.capacity - aside)
end

local function refill(meter)
  local limit, counter = meter.limit, meter.counter
  if counter.aside == 0 or not is_brief(limit) then return limit.requests end
  return limit.capacity > 0 and limit.requests * max(0, 1 - counter.aside / limit.capacity) or 0
end

local function note_asked(meter, tokens)
  if meter.counter.aside_ends > 0 and tokens > 0 then meter.counter.asked = meter.counter.asked + tokens end
end

local function advance(meter, time)
  local limit, counter = meter.limit, meter.counter
  if time <= counter.at then return end
  if limit.algorithm == BUCKET then
    counter.used = max(0, counter.used - (time - counter.at) * refill(meter) / limit.window)
  else
    local start = window_start(limit, time)
    if counter.at < start then
      local follows, sliding = window_end(limit, counter.at) == start, limit.algorithm == SLIDING
      counter.used, counter.adjacent =
        follows and not sliding and counter.adjacent or 0, follows and sliding and counter.used or 0
    end
  end
  counter.at = time
  if counter.aside_ends > 0 and time >= counter.aside_ends then counter.aside, counter.aside_ends, counter.asked = 0, 0, 0 end
end

local function balance(meter)
  local limit, counter = meter.limit, meter.counter
  local left = unshared(meter) - counter.used + (${EPSILON} + limit.capacity * ${RELATIVE_EPSILON})
  if limit.algorithm ~= SLIDING then return left end
  return left - counter.adjacent * (window_end(limit, counter.at) - counter.at) / limit.window
end

local function room(meter)
  if meter.counter.held > now then return min(-1, balance(meter)) end
  return balance(meter)
end

local function spend(meter, tokens)
  local counter = meter.counter
  counter.used = min(${Number.MAX_SAFE_INTEGER}, max(0, counter.used + tokens))
  if counter.alias and counter.at < counter.alias.ends then counter.alias.used = counter.used end
end

local function shortfall(meter, cost)
  if balance(meter) >= cost then return 0 end
  local limit, counter = meter.limit, meter.counter
  local capacity = unshared(meter)
  if cost > capacity then return ${REPORT_MS} end
  local excess = counter.used + cost - capacity
  if limit.algorithm == BUCKET then
    return refill(meter) > 0 and excess * limit.window / refill(meter) or limit.window
  end
  local ends = window_end(limit, counter.at)
  if limit.algorithm == FIXED then
    return (counter.adjacent + cost > capacity and window_end(limit, ends) or ends) - counter.at
  end
  return ends - counter.at + excess * limit.window / (excess > 0 and counter.used or counter.adjacent)
end

local function wait(meter, cost)
  if cost > meter.limit.capacity then return INF end
  local short = shortfall(meter, cost)
  if short > 0 then return min(${MAX_WINDOW_MS}, meter.counter.at - now + short) end
  return max(0, meter.counter.held - now)
end

local function renewal(meter)
  if meter.limit.algorithm == BUCKET then return wait(meter, unshared(meter)) end
  return window_end(meter.limit, meter.counter.at) - now
end

local function usage_expiry(meter)
  local limit, counter = meter.limit, meter.counter
  if counter.used == 0 and counter.adjacent == 0 then return counter.held > now and counter.held or 0 end
  if limit.algorithm == BUCKET then
    local drain = limit.requests > 0 and counter.used * limit.window / limit.requests or 0
    return counter.at + min(${MAX_WINDOW_MS}, max(limit.window, drain))
  end
  local ends = window_end(limit, counter.at)
  local reaches_next = (limit.algorithm == SLIDING and counter.used or counter.adjacent) > 0
  return reaches_next and window_end(limit, ends) or ends
end

local function expiry(meter)
  return max(usage_expiry(meter), meter.counter.aside_ends)
end

local function per_second(limit)
  return limit.requests * 1000 / limit.window
end

local function tokens_left(meter)
  return max(0, floor(balance(meter)))
end

local function rate_for_now(meter)
  return max(per_second(meter.limit), is_brief(meter.limit) and 0 or tokens_left(meter) * 1000 / ${PACE_MS})
end

-- Returns over (0 or 1), the binding limit's index from 0, its room and its reset.
local function read(meters, cost, over)
  local index, best_room, best_reset = nil, 0, 0
  for i = 1, #meters do
    local meter = meters[i]
    local reset = wait(meter, cost)
    if reset == INF then
      reset = meter.limit.algorithm == BUCKET and meter.limit.window or renewal(meter)
    elseif not over then
      reset = max(reset, renewal(meter))
    end
    reset = ceil(reset)
    local left = max(-2 ^ 40, floor(room(meter)))
    local binds = left < best_room
    if over or left == best_room then binds = reset > best_reset end
    if not index or binds then index, best_room, best_reset = i - 1, left, reset end
  end
  return over and 1 or 0, index or 0, best_room, best_reset
end
`;
