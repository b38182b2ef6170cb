import { LOOK_AHEAD_MS, MAX_TURNS } from '../model/turn.js';
import { COLLECT_MS, RETURN_MS } from './line.js';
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

local function costOn(lane, ask, turn)
  return lane.costs and lane.costs[turn] or ask.costs[turn] * lane.weight
end

local function priorityAt(ask, turn)
  return ask.priorities and ask.priorities[turn] or 0
end

local function takeSeat(lane, ask)
  local asked = 0
  for turn = 1, #ask.costs do asked = asked + costOn(lane, ask, turn) end
  for _, meter in ipairs(lane.meters) do noteAsked(meter, asked) end
  local own = enrol(lane.line, { client = ask.client, untilMs = 0, cost = 0, turnAtMs = 0 })
  own.priority, own.backlogUntilMs = priorityAt(ask, 1), 0
  notePriority(lane.line, own.priority)
  local cost = costOn(lane, ask, 1)
  return { lane = lane, own = own, cost = cost, firstMs = serveLine(lane, own, cost) }
end

local function outrankedOnAny(seats, priority)
  local untilMs = 0
  for _, seat in ipairs(seats) do untilMs = max(untilMs, outrankedUntilMs(seat.lane, seat.own, priority)) end
  return untilMs
end

local function openRound(ask, lanes)
  local round, collects = { ask = ask, seats = {}, clients = 1, turns = {} }, false
  round.firstMs = ask.notBeforeMs and ask.notBeforeMs[1] or nowMs
  local shortestMs = ${LOOK_AHEAD_MS}
  for i, lane in ipairs(lanes) do
    local seat = takeSeat(lane, ask)
    round.seats[i], collects = seat, collects or seat.own.turnAtMs > 0
    shortestMs = min(shortestMs, reachMs(lane, priorityAt(ask, 1)))
    round.firstMs, round.clients = max(round.firstMs, seat.firstMs), max(round.clients, #lane.line.members)
  end
  round.horizonMs = nowMs + min(ask.withinMs, collects and ${LOOK_AHEAD_MS} or shortestMs)
  local outrankedMs = collects and 0 or outrankedOnAny(round.seats, priorityAt(ask, 1))
  round.firstMs, round.isOutranked = max(round.firstMs, outrankedMs), outrankedMs > 0
  return round
end

local function joinLine(round)
  local willWait = round.ask.purpose ~= 'look' and round.firstMs <= nowMs + round.ask.withinMs
  for _, seat in ipairs(round.seats) do
    local queues = willWait and seat.firstMs > round.horizonMs
    seat.own.cost, seat.own.turnAtMs = queues and seat.cost or 0, 0
    seat.own.untilMs = (queues and round.firstMs or nowMs) + ${LOOK_AHEAD_MS}
    if queues then seat.own.backlogUntilMs = seat.firstMs + ${RETURN_MS} end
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

local function mustYield(seats, priority)
  for _, seat in ipairs(seats) do
    for _, member in ipairs(seat.lane.line.members) do
      if member ~= seat.own and isWaiting(member) and priorityOf(member) >= priority then return true end
    end
  end
  return outrankedOnAny(seats, priority) > 0
end

local function roundOn(lane, clients)
  local rate = INF
  for _, meter in ipairs(lane.meters) do rate = min(rate, rateForNow(meter)) end
  return rate * ${ROUND_MS} / 1000 / clients
end

local function bookRest(round)
  local ask, seats, left, atMs = round.ask, round.seats, {}, round.firstMs
  for i, seat in ipairs(seats) do left[i] = roundOn(seat.lane, round.clients) - seat.cost end
  for turn = 2, #(ask.notBeforeMs or ask.costs) do
    local priority = priorityAt(ask, turn)
    if (turn == 2 or priority ~= priorityAt(ask, turn - 1)) and mustYield(seats, priority) then return 0 end
    atMs = max(atMs, ask.notBeforeMs and ask.notBeforeMs[turn] or nowMs)
    for _, seat in ipairs(seats) do atMs = max(atMs, earliestMs(seat.lane, costOn(seat.lane, ask, turn))) end
    for i, seat in ipairs(atMs > nowMs and seats or {}) do
      left[i] = left[i] - costOn(seat.lane, ask, turn)
      if atMs > round.horizonMs or left[i] < 0 then return atMs - nowMs end
    end
    for _, seat in ipairs(seats) do bookAt(seat.lane, costOn(seat.lane, ask, turn), atMs) end
    table.insert(round.turns, turnAt(seats, atMs))
  end
  return 0
end

local function noteBacklog(round)
  local ask, turns = round.ask, round.turns
  if #turns == #ask.costs and #turns < ${MAX_TURNS} then return end
  local following, timesMs, nextMs = min(#turns + 1, #ask.costs), {}, 0
  for i, seat in ipairs(round.seats) do
    timesMs[i] = earliestMs(seat.lane, costOn(seat.lane, ask, following))
    nextMs = max(nextMs, timesMs[i])
  end
  for i, seat in ipairs(round.seats) do
    seat.own.priority = priorityAt(ask, following)
    if nextMs > nowMs and timesMs[i] == nextMs then seat.own.backlogUntilMs = turns[#turns].atMs + ${RETURN_MS} end
  end
end

local function leaveLines(client, lanes)
  local leftWaiting = 0
  for _, lane in ipairs(lanes) do
    local own, waiting = leave(lane.line, client), 0
    for _, member in ipairs(lane.line.members) do waiting = waiting + (isWaiting(member) and 1 or 0) end
    if own and isWaiting(own) then leftWaiting = max(leftWaiting, waiting) end
  end
  return leftWaiting
end

local function bookTurns(ask, lanes, trial)
  if #ask.costs == 0 then return { nowMs, 0, leaveLines(ask.client, lanes) } end
  local round = openRound(ask, lanes)
  local booking = { nowMs, round.firstMs - nowMs, round.clients }
  if ask.purpose == 'look' or round.isOutranked or round.firstMs > round.horizonMs then
    joinLine(round)
  else
    bookFirst(round, trial)
    booking[2] = bookRest(round)
    noteBacklog(round)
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
