import { SETTLEMENT_MEMORY_MS } from '../model/settlement.js';
import { MAX_OWING_WINDOWS } from './settlement.js';

/** It returns `applied` and `othersMayGo` as 0 or 1, and `clients`. */
export const SETTLEMENT = `
local function isNew(ask, roster)
  local own = enrol(roster, { client = ask.client, untilMs = 0, sequence = 0 })
  local mayBeUnrecorded = ask.repeated and own.sequence == 0 and roster.markMs > nowMs
  local isLater = ask.sequence > own.sequence
  own.sequence, own.untilMs = max(own.sequence, ask.sequence), nowMs + ${SETTLEMENT_MEMORY_MS}
  if not indexOf(roster, ask.client) then roster.markMs = own.untilMs end
  return isLater and not mayBeUnrecorded
end

local function carryOn(meter)
  local limit, counter = meter.limit, meter.counter
  while counter.adjacent > limit.capacity and counter.atMs <= nowMs + ${MAX_OWING_WINDOWS - 2} * limit.windowMs do
    advance(meter, windowEndMs(limit, counter.atMs))
    counter.adjacent, counter.heldUntilMs = counter.used - limit.capacity, counter.atMs
  end
end

local function adjust(meter, tokens)
  local limit, counter = meter.limit, meter.counter
  local overdraft = max(0, counter.used - limit.capacity)
  spend(meter, tokens)
  if limit.algorithm.resetsAtEdge then
    counter.adjacent = max(0, counter.adjacent + max(0, counter.used - limit.capacity) - overdraft)
  end
end

local function refundToWindow(meter, refund)
  local limit, counter = meter.limit, meter.counter
  local startMs = windowStartMs(limit, counter.atMs)
  if windowStartMs(limit, refund.turnAtMs) == startMs then
    adjust(meter, -refund.tokens)
  elseif not limit.algorithm.resetsAtEdge and windowEndMs(limit, refund.turnAtMs) == startMs then
    counter.adjacent = max(0, counter.adjacent - refund.tokens)
  end
end

local function refundToBucket(meter, refund)
  local limit, counter = meter.limit, meter.counter
  local refilled = max(0, counter.atMs - refund.turnAtMs) * limit.requests / limit.windowMs
  if refund.unused then return spend(meter, -max(0, refund.tokens - refilled)) end
  local ageMs = nowMs - refund.turnAtMs
  if ageMs <= limit.windowMs or ageMs * limit.requests <= limit.capacity * limit.windowMs then
    spend(meter, -refund.tokens)
  end
end

local function applySettlement(ask, lane, roster)
  local applied, line = isNew(ask, roster), lane.line
  for _, meter in ipairs(applied and lane.meters or {}) do
    adjust(meter, ask.extra)
    for _, refund in ipairs(ask.refunds) do
      if meter.limit.algorithm.hasWindows then
        refundToWindow(meter, refund)
      elseif line.markMs <= nowMs then
        refundToBucket(meter, refund)
      end
    end
    if meter.limit.algorithm.resetsAtEdge then carryOn(meter) end
  end
  local someoneWaits = false
  for _, member in ipairs(line.members) do someoneWaits = someoneWaits or isWaiting(member) end
  local othersMayGo = applied and #ask.refunds > 0 and line.markMs <= nowMs and someoneWaits
  return { applied and 1 or 0, othersMayGo and 1 or 0, #roster.members }
end
`;
