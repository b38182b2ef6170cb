import { LOOK_AHEAD_MS } from '../model/turn.js';
import { COLLECT_MS } from './line.js';
import { ROUND_MS } from './turn.js';

/**
 * It returns `nowMs`, `waitMs` and `clients`, then each turn's two times from now, then what each limit
 * has left. A trial, which only a store of several shards needs, finds the turns without taking them.
 */
export const TURN = `
local function turnAt(seats, atMs)
  local untilMs = atMs + ${LOOK_AHEAD_MS}
  for _, seat in ipairs(seats) do
    for _, meter in ipairs(seat.lane.meters) do
      if meter.limit.algorithm.resetsAtEdge then untilMs = min(untilMs, windowEndMs(meter.limit, atMs)) end
    end
  end
  return { atMs = atMs, untilMs = untilMs }
end

local function openRound(ask, lanes)
  local asked = 0
  for _, cost in ipairs(ask.costs) do asked = asked + cost end
  local round = { ask = ask, seats = {}, clients = 1, turns = {} }
  round.firstMs = ask.notBeforeMs and ask.notBeforeMs[1] or nowMs
  round.horizonMs = nowMs + min(${LOOK_AHEAD_MS}, ask.withinMs)
  for i, lane in ipairs(lanes) do
    for _, meter in ipairs(lane.meters) do noteAsked(meter, asked) end
    local own = enrol(lane.line, { client = ask.client, untilMs = 0, cost = 0, turnAtMs = 0 })
    local cost = ask.costs[1] * lane.weight
    round.seats[i] = { lane = lane, own = own, cost = cost, firstMs = serveLine(lane, own, cost) }
    round.firstMs = max(round.firstMs, round.seats[i].firstMs)
    round.clients = max(round.clients, #lane.line.members)
  end
  return round
end

local function joinLine(round)
  local willWait = round.ask.purpose ~= 'look' and round.firstMs <= nowMs + round.ask.withinMs
  for _, seat in ipairs(round.seats) do
    local queues = willWait and seat.firstMs > round.horizonMs
    seat.own.cost, seat.own.turnAtMs = queues and seat.cost or 0, 0
    seat.own.untilMs = (queues and round.firstMs or nowMs) + ${LOOK_AHEAD_MS}
  end
end

local function bookFirst(round, trial)
  for _, seat in ipairs(round.seats) do
    local own = seat.own
    local wasBookedForIt = own.turnAtMs + ${COLLECT_MS} >= round.firstMs
    if trial then seat.lane = copyOf(seat.lane) else own.cost, own.turnAtMs = 0, 0 end
    if not wasBookedForIt then bookAt(seat.lane, seat.cost, round.firstMs) end
    own.untilMs = round.firstMs + ${LOOK_AHEAD_MS}
  end
  table.insert(round.turns, turnAt(round.seats, round.firstMs))
end

local function bookRest(round)
  local ask, seats, rate = round.ask, round.seats, INF
  for _, seat in ipairs(seats) do
    for _, member in ipairs(seat.lane.line.members) do
      if member ~= seat.own and isWaiting(member) then return 0 end
    end
    for _, meter in ipairs(seat.lane.meters) do rate = min(rate, rateForNow(meter) / seat.lane.weight) end
  end
  local roundLeft = rate * ${ROUND_MS} / 1000 / round.clients - ask.costs[1]
  local atMs = round.firstMs
  for turn = 2, #ask.costs do
    local cost = ask.costs[turn]
    atMs = max(atMs, ask.notBeforeMs and ask.notBeforeMs[turn] or nowMs)
    for _, seat in ipairs(seats) do atMs = max(atMs, earliestMs(seat.lane, cost * seat.lane.weight)) end
    if atMs > nowMs then roundLeft = roundLeft - cost end
    if atMs > round.horizonMs or (atMs > nowMs and roundLeft < 0) then return atMs - nowMs end
    for _, seat in ipairs(seats) do bookAt(seat.lane, cost * seat.lane.weight, atMs) end
    table.insert(round.turns, turnAt(seats, atMs))
  end
  return 0
end

local function bookTurns(ask, lanes, trial)
  if #ask.costs == 0 then
    for _, lane in ipairs(lanes) do leave(lane.line, ask.client) end
    return { nowMs, 0, 0 }
  end
  local round = openRound(ask, lanes)
  local booking = { nowMs, round.firstMs - nowMs, round.clients }
  if ask.purpose == 'look' or round.firstMs > round.horizonMs then
    joinLine(round)
  else
    bookFirst(round, trial)
    booking[2] = bookRest(round)
  end
  for _, turn in ipairs(round.turns) do
    table.insert(booking, turn.atMs - nowMs)
    table.insert(booking, turn.untilMs - nowMs)
  end
  for _, seat in ipairs(round.seats) do
    for _, meter in ipairs(seat.lane.meters) do table.insert(booking, tokensLeft(meter)) end
  end
  return booking
end
`;
