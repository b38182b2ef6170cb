import { DEEPEST_OVERDRAFT } from './reading.js';

/** `read` returns a reading's four fields in order, with `over` as 0 or 1. */
export const READING = `
local function resetMsOf(meter, cost, over)
  local untilFitMs = waitMs(meter, cost)
  if untilFitMs == INF then return meter.limit.algorithm.hasWindows and renewalMs(meter) or meter.limit.windowMs end
  return over and untilFitMs or max(untilFitMs, renewalMs(meter))
end

local function read(meters, cost, over)
  local limitIndex, bestRoom, bestResetMs = nil, 0, 0
  for i = 1, #meters do
    local resetMs = ceil(resetMsOf(meters[i], cost, over))
    local left = max(${DEEPEST_OVERDRAFT}, floor(room(meters[i])))
    local binds = left < bestRoom
    if over or left == bestRoom then binds = resetMs > bestResetMs end
    if not limitIndex or binds then limitIndex, bestRoom, bestResetMs = i - 1, left, resetMs end
  end
  return over and 1 or 0, limitIndex or 0, bestRoom, bestResetMs
end
`;
