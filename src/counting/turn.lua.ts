import { defineScript, ROSTERS } from '../store/redis/script.js';
import { COLLECT_MS, LOOK_AHEAD_MS, RESUME_MS, ROUND_MS } from './turn.js';

/**
 * `bookTurns` of core/turns.ts, which gives the reasons. A job is `{ ask, lanes, trial }`, and a lane
 * `{ meters, roster, weight }`. It gives now, wait and clients, then each turn's two times from now,
 * then what each limit has left. A trial finds the turns without taking them.
 */
export const BOOK = defineScript(`${ROSTERS}
local function earliest(lane, cost)
  local time = max(now, lane.line.mark)
  for _, meter in ipairs(lane.meters) do
    local limit, counter = meter.limit, meter.counter
    time = max(time, now + wait(meter, cost))
    if limit.algorithm ~= BUCKET and counter.at < lane.line.mark + ${RESUME_MS} then
      time = max(time, counter.at + cost * min(${RESUME_MS}, limit.window) / limit.requests)
    end
  end
  return time
end

local function commit(lane, cost, at)
  for _, meter in ipairs(lane.meters) do
    advance(meter, at)
    spend(meter, cost)
    meter.counter.held = max(meter.counter.held, at)
  end
end

local function copy_of(lane)
  local meters = {}
  for i, meter in ipairs(lane.meters) do
    local counter = {}
    for field, value in pairs(meter.counter) do counter[field] = value end
    counter.alias = nil
    meters[i] = { limit = meter.limit, counter = counter }
  end
  return { meters = meters, line = lane.line, weight = lane.weight, own = lane.own }
end

local function serve_line(lane, cost)
  local own, current = lane.own, lane
  if own.turn + ${COLLECT_MS} >= now and own.cost >= cost then return max(now, own.turn) end
  if own.cost == 0 or own.turn > 0 then move_to_back(lane.line, own) end
  own.turn = 0
  for _, place in ipairs(lane.line.members) do
    if place == own then break end
    local at = place.cost > 0 and place.turn == 0 and earliest(current, place.cost) or INF
    if at < INF then
      if current == lane and at > now + ${LOOK_AHEAD_MS} then current = copy_of(lane) end
      commit(current, place.cost, at)
      if current == lane then place.turn = at end
    end
  end
  return earliest(current, cost)
end

local function add_turn(out, lanes, at)
  local ends = at + ${LOOK_AHEAD_MS}
  for _, lane in ipairs(lanes) do
    for _, meter in ipairs(lane.meters) do
      if meter.limit.algorithm == FIXED then ends = min(ends, window_end(meter.limit, at)) end
    end
  end
  table.insert(out, at - now)
  table.insert(out, ends - now)
end

local function book_round(job, lanes)
  local ask = job.ask
  local cost, not_before = ask.costs[1], ask.notBeforeMs or {}
  if not cost then
    for _, lane in ipairs(job.lanes) do leave(open_roster(lane.roster), ask.client) end
    return { now, 0, 0 }
  end
  local first, clients, horizon = not_before[1] or now, 1, now + min(${LOOK_AHEAD_MS}, ask.withinMs)
  local asked = 0
  for _, each in ipairs(ask.costs) do asked = asked + each end
  for i, given in ipairs(job.lanes) do
    local lane = { meters = load_meters(given.meters, 1), line = open_roster(given.roster), weight = given.weight }
    for _, meter in ipairs(lane.meters) do note_asked(meter, asked) end
    lane.own = enrol(lane.line, { client = ask.client, ends = 0, cost = 0, turn = 0 })
    lane.first = serve_line(lane, cost * lane.weight)
    lanes[i], first, clients = lane, max(first, lane.first), max(clients, #lane.line.members)
  end

  if first > horizon then
    for _, lane in ipairs(lanes) do
      local queues = first <= now + ask.withinMs and lane.first > horizon
      lane.own.cost, lane.own.turn = queues and cost * lane.weight or 0, 0
      lane.own.ends = (queues and first or now) + ${LOOK_AHEAD_MS}
    end
    return { now, first - now, clients }
  end

  local out, rate, others_wait = { now, 0, clients }, INF, false
  for i, lane in ipairs(lanes) do
    local own = lane.own
    if job.trial then lanes[i] = copy_of(lane) end
    if own.turn + ${COLLECT_MS} < first then commit(lanes[i], cost * lane.weight, first) end
    if not job.trial then own.cost, own.turn = 0, 0 end
    own.ends = first + ${LOOK_AHEAD_MS}
    for _, meter in ipairs(lanes[i].meters) do rate = min(rate, rate_for_now(meter) / lane.weight) end
    for _, place in ipairs(lane.line.members) do
      others_wait = others_wait or (place ~= own and place.cost > 0 and place.turn == 0)
    end
  end
  add_turn(out, lanes, first)
  local round_left, last = rate * ${ROUND_MS} / 1000 / clients - cost, first
  for turn = 2, others_wait and 0 or #ask.costs do
    cost = ask.costs[turn]
    last = max(last, not_before[turn] or now)
    for _, lane in ipairs(lanes) do last = max(last, earliest(lane, cost * lane.weight)) end
    if last > now then round_left = round_left - cost end
    if last > horizon or (last > now and round_left < 0) then
      out[2] = last - now
      break
    end
    for _, lane in ipairs(lanes) do commit(lane, cost * lane.weight, last) end
    add_turn(out, lanes, last)
  end
  return out
end

local function run(job)
  local lanes = {}
  local out = book_round(job, lanes)
  for _, lane in ipairs(lanes) do
    for _, meter in ipairs(lane.meters) do table.insert(out, tokens_left(meter)) end
  end
  return out
end
`);

/** `applyPause` of core/turns.ts. A job is `{ meters, roster, durationMs }`. It gives the pause's end. */
export const PAUSE = defineScript(`${ROSTERS}
local function run(job)
  local line, ends = open_roster(job.roster), now + job.durationMs
  line.mark = max(line.mark, ends)
  for _, place in ipairs(line.members) do
    if place.turn < ends then place.turn = 0 end
  end
  for _, meter in ipairs(load_meters(job.meters, 1)) do
    advance(meter, ends)
    meter.counter.held = max(meter.counter.held, ends)
    if meter.limit.algorithm == BUCKET then meter.counter.used = max(meter.counter.used, meter.limit.capacity - 1) end
  end
  return { line.mark }
end
`);
