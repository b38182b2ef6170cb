/**
 * A counter is four little-endian doubles, and three more while shares stand. It is read once and written
 * once, however many jobs use it.
 * An alias is the plain integer that envoyproxy/ratelimit keeps for the current window.
 */
export const STORED_COUNTERS = `
local counters, opened, jobNumber = {}, {}, 0

local function openCounter(key, limit, aliasKey)
  local counter = { atMs = 0, used = 0, adjacent = 0, heldUntilMs = 0, aside = 0, asideUntilMs = 0, asked = 0 }
  local packed = redis.call('GET', KEYS[key])
  if packed then counter.atMs, counter.used, counter.adjacent, counter.heldUntilMs = struct.unpack('<dddd', packed) end
  if packed and #packed > 32 then counter.aside, counter.asideUntilMs, counter.asked = struct.unpack('<ddd', packed, 33) end
  local meter = { limit = limit, counter = counter, key = KEYS[key], stored = packed }
  advance(meter, nowMs)
  if aliasKey > 0 then
    local shared = min(${Number.MAX_SAFE_INTEGER}, tonumber(redis.pcall('GET', KEYS[aliasKey])) or 0)
    counter.alias = { key = KEYS[aliasKey], untilMs = windowEndMs(limit, nowMs), found = shared, used = shared }
    if counter.atMs < counter.alias.untilMs then spend(meter, max(0, shared - counter.used)) end
  end
  counters[key] = meter
  opened[#opened + 1] = meter
  return meter
end

-- From a place in a list onwards, each three numbers are a counter, its limit and its alias or 0.
local function loadMeters(list, from)
  local meters = {}
  for i = from, #list, 3 do
    local limit = input.limits[list[i + 1]]
    local meter = counters[list[i]] or openCounter(list[i], limit, list[i + 2])
    -- As if each job were a script of its own: an emptied counter forgets its time, and the last limit sets the expiry.
    if meter.counter.atMs > nowMs and meter.job ~= jobNumber and expiryMs(meter) == 0 then meter.counter.atMs = nowMs end
    meter.limit, meter.job = limit, jobNumber
    meters[#meters + 1] = { limit = limit, counter = meter.counter }
  end
  return meters
end

local function saveCounters()
  for _, meter in ipairs(opened) do
    local counter, alias, untilMs = meter.counter, meter.counter.alias, expiryMs(meter)
    if alias and floor(alias.used) ~= alias.found then
      redis.pcall('INCRBY', alias.key, string.format('%.0f', floor(alias.used) - alias.found))
      redis.call('PEXPIRE', alias.key, alias.untilMs - windowStartMs(meter.limit, nowMs) + input.graceMs)
    end
    if alias and counter.adjacent == 0 and counter.heldUntilMs <= nowMs and counter.atMs < alias.untilMs then
      untilMs = counter.asideUntilMs
    end
    if untilMs > 0 then
      local packed = struct.pack('<dddd', counter.atMs, counter.used, counter.adjacent, counter.heldUntilMs)
      if counter.asideUntilMs > 0 then packed = packed .. struct.pack('<ddd', counter.aside, counter.asideUntilMs, counter.asked) end
      redis.call('SET', meter.key, packed, 'PX', ceil(untilMs - nowMs) + input.graceMs)
    elseif meter.stored then
      redis.call('DEL', meter.key)
    end
  end
end
`;
