import { MAX_UINT32 } from '../../model/limit.js';

/**
 * Most tallies find a counter at rest: not held, shared or in debt. That needs no meter, and it is half of
 * Redis's time. From the first job that is not so, or that meets an error, the full script takes over.
 */
export const TALLIES_AT_REST = `
local function tallyAlias(key, sum, windowMs)
  local total = redis.pcall('INCRBY', key, sum)
  if type(total) ~= 'number' then return end
  if total < sum then redis.pcall('INCRBY', key, string.format('%.0f', sum - total)) end
  local expiring = redis.pcall('PEXPIRE', key, windowMs + input.graceMs)
  return type(expiring) == 'table' and expiring.err .. ' (PEXPIRE)' or { nowMs, max(0, total - sum) }
end

local function tallyCounter(key, sum, windowMs, packed, capacity)
  local startMs, used = nowMs - nowMs % windowMs, 0
  if packed then
    if type(packed) ~= 'string' or #packed ~= 32 then return end
    local atMs, stored, adjacent, heldUntilMs = struct.unpack('<dddd', packed)
    if not (atMs <= nowMs and adjacent == 0 and heldUntilMs == 0 and stored >= 0 and stored < 2 ^ 52) then return end
    if atMs >= startMs then used = stored end
  end
  if capacity and (used + sum > capacity or used % 1 ~= 0) then return end
  packed = struct.pack('<dddd', nowMs, used + sum, 0, 0)
  if redis.pcall('SET', key, packed, 'PX', startMs + windowMs - nowMs + input.graceMs).ok then return { nowMs, used } end
end

-- A call of one charge on one fixed window is a tally too, provided that it fits. It gives the reading.
local function chargeThatFits(job)
  local charge = job[1]
  if #job ~= 1 or #charge ~= 5 or charge[5] ~= 0 then return end
  local cost, key, limit = charge[1], KEYS[charge[3]], input.limits[charge[4]]
  if cost < 1 or limit.algorithm ~= 'fixed_window' or limit.calendarMonth then return end
  local before = tallyCounter(key, cost, limit.windowMs, redis.pcall('GET', key), limit.capacity)
  return before and { 0, 0, limit.capacity - before[2] - cost, limit.windowMs - nowMs % limit.windowMs }
end

local function tally(job)
  local sum, key, limit = job[1], KEYS[job[2]], input.limits[job[3]]
  if sum < 1 or sum > ${MAX_UINT32} or limit.calendarMonth then return end
  local packed = redis.pcall('GET', key)
  if job[4] == 0 then return tallyCounter(key, sum, limit.windowMs, packed) end
  if not packed then return tallyAlias(KEYS[job[4]], sum, limit.windowMs) end
end

local answered = 0
for i, job in ipairs(input.jobs) do
  results[i] = (type(job[1]) == 'number' and tally or chargeThatFits)(job)
  if not results[i] then break end
  answered = i
end
if answered == #input.jobs then return { cjson.encode(results) } end
`;
