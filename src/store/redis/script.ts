import { hash } from 'node:crypto';
import { METER } from '../../counting/meter.lua.js';
import { MAX_MEMBERS } from '../../counting/roster.js';

export interface Script {
  readonly source: string;
  readonly sha: string;
}

/**
 * Every script takes the keys of one slot, and one argument: JSON `{ now?, grace, limits, jobs }`.
 * Jobs name keys and limits by their place in those lists, from 1.
 */
const INPUT = `
local input = cjson.decode(ARGV[1])
local now = input.now
if not now then
  local time = redis.call('TIME')
  now = time[1] * 1000 + math.floor(time[2] / 1000)
end
`;

/**
 * A counter is four little-endian doubles, and three more while shares stand. It is read once and written
 * once, however many jobs use it.
 * An alias is the plain integer that envoyproxy/ratelimit keeps for the current window.
 */
const COUNTERS = `
local counters, opened, job_number = {}, {}, 0

local function open_counter(key, limit, alias_key)
  local counter = { at = 0, used = 0, adjacent = 0, held = 0, aside = 0, aside_ends = 0, asked = 0 }
  local packed = redis.call('GET', KEYS[key])
  if packed then counter.at, counter.used, counter.adjacent, counter.held = struct.unpack('<dddd', packed) end
  if packed and #packed > 32 then counter.aside, counter.aside_ends, counter.asked = struct.unpack('<ddd', packed, 33) end
  local meter = { limit = limit, counter = counter, key = KEYS[key], stored = packed }
  advance(meter, now)
  if alias_key > 0 then
    local shared = min(${Number.MAX_SAFE_INTEGER}, tonumber(redis.pcall('GET', KEYS[alias_key])) or 0)
    counter.alias = { key = KEYS[alias_key], ends = window_end(limit, now), found = shared, used = shared }
    if counter.at < counter.alias.ends then spend(meter, max(0, shared - counter.used)) end
  end
  counters[key] = meter
  opened[#opened + 1] = meter
  return meter
end

-- From a place in a list onwards, each three numbers are a counter, its limit and its alias or 0.
local function load_meters(list, from)
  local meters = {}
  for i = from, #list, 3 do
    local limit = input.limits[list[i + 1]]
    local meter = counters[list[i]] or open_counter(list[i], limit, list[i + 2])
    -- As if each job were a script of its own: an emptied counter forgets its time, and the last limit sets the expiry.
    if meter.counter.at > now and meter.job ~= job_number and expiry(meter) == 0 then meter.counter.at = now end
    meter.limit, meter.job = limit, job_number
    meters[#meters + 1] = { limit = limit, counter = meter.counter }
  end
  return meters
end

local function save_counters()
  for _, meter in ipairs(opened) do
    local counter, alias, ends = meter.counter, meter.counter.alias, expiry(meter)
    if alias and floor(alias.used) ~= alias.found then
      redis.pcall('INCRBY', alias.key, string.format('%.0f', floor(alias.used) - alias.found))
      redis.call('PEXPIRE', alias.key, alias.ends - window_start(meter.limit, now) + input.grace)
    end
    if alias and counter.adjacent == 0 and counter.held <= now and counter.at < alias.ends then
      ends = counter.aside_ends
    end
    if ends > 0 then
      local packed = struct.pack('<dddd', counter.at, counter.used, counter.adjacent, counter.held)
      if counter.aside_ends > 0 then packed = packed .. struct.pack('<ddd', counter.aside, counter.aside_ends, counter.asked) end
      redis.call('SET', meter.key, packed, 'PX', ceil(ends - now) + input.grace)
    elseif meter.stored then
      redis.call('DEL', meter.key)
    end
  end
end
`;

/** core/roster.ts. A roster is kept as MessagePack. */
export const ROSTERS = `
local rosters = {}

local function open_roster(key)
  if rosters[key] then return rosters[key] end
  local packed = redis.call('GET', KEYS[key])
  local roster = packed and cmsgpack.unpack(packed) or { mark = 0, members = {} }
  local live = {}
  for _, member in ipairs(roster.members) do
    if member.ends > now then live[#live + 1] = member end
  end
  roster.members = live
  rosters[key] = roster
  return roster
end

local function index_of(roster, client)
  for i, member in ipairs(roster.members) do
    if member.client == client then return i end
  end
end

local function enrol(roster, fresh)
  local index = index_of(roster, fresh.client)
  if index then return roster.members[index] end
  if #roster.members < ${MAX_MEMBERS} then table.insert(roster.members, fresh) end
  return fresh
end

local function leave(roster, client)
  local index = index_of(roster, client)
  return index and table.remove(roster.members, index)
end

local function move_to_back(roster, member)
  if leave(roster, member.client) then table.insert(roster.members, member) end
end

local function save_rosters()
  for key, roster in pairs(rosters) do
    local ends = roster.mark + 1000
    for _, member in ipairs(roster.members) do ends = max(ends, member.ends) end
    if ends > now then
      redis.call('SET', KEYS[key], cmsgpack.pack(roster), 'PX', ceil(ends - now) + input.grace)
    else
      redis.call('DEL', KEYS[key])
    end
  end
end
`;

/** cjson refuses infinity, which would fail every job of the batch. JSON.parse reads 1e999 as that. */
const OUTPUT = `
local encodes, text = pcall(cjson.encode, results)
if encodes then return text end
for i, numbers in ipairs(results) do
  for n, number in ipairs(numbers) do numbers[n] = number == INF and '1e999' or string.format('%.14g', number) end
  results[i] = '[' .. table.concat(numbers, ',') .. ']'
end
return '[' .. table.concat(results, ',') .. ']'
`;

/** `body` defines `run(job)`, which returns a list of numbers. Nothing is written until all jobs have run. */
export function defineScript(body: string): Script {
  const source = `${INPUT}${METER}${COUNTERS}${body}
local results = {}
for i, job in ipairs(input.jobs) do
  job_number = i
  results[i] = run(job)
end
save_counters()
${body.includes(ROSTERS) ? 'save_rosters()' : ''}
${OUTPUT}`;
  return { source, sha: hash('sha1', source) };
}
