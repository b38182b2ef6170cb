import { CORRUPT } from './refusal.js';

/** A smaller step of the clock only makes one window a little longer. */
const STEP_IN_WINDOWS = 0.1;

/**
 * A counter is four little-endian doubles, and three more while shares stand. It is read once and written
 * once, however many jobs use it.
 * An alias is the plain integer that envoyproxy/ratelimit keeps for the current window.
 */
export const STORED_COUNTERS = `
local counters, opened, jobNumber = {}, {}, 0

-- Only a turn or a pause moves a counter ahead of the clock, and both hold it. Otherwise Redis's clock has
-- stepped back, and the counter would stand still until it caught up. Replicas' own clocks merely differ.
local function followClock(counter, limit)
  local stepMs = counter.atMs - nowMs
  if input.nowMs or counter.heldUntilMs >= counter.atMs then return end
  if limit.algorithm.hasWindows and stepMs < limit.windowMs * ${STEP_IN_WINDOWS} then return end
  counter.atMs, counter.heldUntilMs = nowMs, 0
end

local function openCounter(key, limit, aliasKey)
  local counter = { atMs = 0, used = 0, adjacent = 0, heldUntilMs = 0, aside = 0, asideUntilMs = 0, asked = 0 }
  local packed = redis.call('GET', KEYS[key])
  if packed then
    if #packed ~= 32 and #packed < 56 then error('${CORRUPT}', 0) end
    counter.atMs, counter.used, counter.adjacent, counter.heldUntilMs = struct.unpack('<dddd', packed)
    if #packed > 32 then counter.aside, counter.asideUntilMs, counter.asked = struct.unpack('<ddd', packed, 33) end
    -- Text read as doubles is vast, or else too small to matter.
    local sum = counter.atMs + counter.used + counter.adjacent + counter.heldUntilMs + counter.asideUntilMs
    if not (sum >= 0 and sum < 2 ^ 56) then error('${CORRUPT}', 0) end
    if counter.atMs > nowMs then followClock(counter, limit) end
  end
  local meter = { limit = limit, counter = counter, key = key, stored = packed, job = 0 }
  advance(meter, nowMs)
  if aliasKey > 0 then
    local text = redis.call('GET', KEYS[aliasKey])
    if text and not text:find('^%-?%d+$') then error('${CORRUPT}', 0) end
    local shared = text and min(${Number.MAX_SAFE_INTEGER}, tonumber(text)) or 0
    counter.alias = { key = aliasKey, untilMs = windowEndMs(limit, nowMs), found = shared, used = shared }
    if counter.atMs < counter.alias.untilMs then spend(meter, max(0, shared - counter.used)) end
  end
  counters[key] = meter
  opened[#opened + 1] = meter
  return meter
end

local function loadMeter(key, limitPlace, aliasKey)
  local limit = input.limits[limitPlace]
  local meter = counters[key] or openCounter(key, limit, aliasKey)
  -- As if each job were a script of its own: an emptied counter forgets its time, and the last limit sets the expiry.
  if meter.counter.atMs > nowMs and meter.job ~= jobNumber and expiryMs(meter) == 0 then meter.counter.atMs = nowMs end
  meter.limit, meter.job = limit, jobNumber
  return meter
end

-- From a place in a list onwards, each three numbers are a counter, its limit and its alias or 0.
local function loadMeters(list, from)
  local meters = {}
  for i = from, #list, 3 do
    local meter = loadMeter(list[i], list[i + 1], list[i + 2])
    meters[#meters + 1] = { limit = meter.limit, counter = meter.counter }
  end
  return meters
end

local function saveCounters()
  for _, meter in ipairs(opened) do
    local counter, alias, untilMs = meter.counter, meter.counter.alias, expiryMs(meter)
    if alias and floor(alias.used) ~= alias.found then
      local added = write('INCRBY', alias.key, string.format('%.0f', floor(alias.used) - alias.found))
      if added then
        write('PEXPIRE', alias.key, alias.untilMs - windowStartMs(meter.limit, nowMs) + input.graceMs)
      end
    end
    if alias and counter.adjacent == 0 and counter.heldUntilMs <= nowMs and counter.atMs < alias.untilMs then
      untilMs = counter.asideUntilMs
    end
    if untilMs > 0 then
      local packed = struct.pack('<dddd', counter.atMs, counter.used, counter.adjacent, counter.heldUntilMs)
      if counter.asideUntilMs > 0 then packed = packed .. struct.pack('<ddd', counter.aside, counter.asideUntilMs, counter.asked) end
      write('SET', meter.key, packed, 'PX', ceil(untilMs - nowMs) + input.graceMs)
    elseif meter.stored then
      remove(meter.key)
    end
  end
end
`;
