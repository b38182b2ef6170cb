export const FAIR_SHARE = `
local function waterLevel(demands, supply)
  local starts, ends = {}, {}
  for i, demand in ipairs(demands) do starts[i], ends[i] = demand.had, demand.had + demand.wants end
  table.sort(starts)
  table.sort(ends)
  local level, left, started, ended = 0, max(0, supply), 0, 0
  while ended < #ends do
    local start = starts[started + 1] or INF
    local step, filling = min(start, ends[ended + 1]), started - ended
    if filling > 0 then
      if (step - level) * filling >= left then return level + left / filling end
      left = left - (step - level) * filling
    end
    level = step
    if start == step then started = started + 1 else ended = ended + 1 end
  end
  return INF
end

local function fairRates(wants, rate)
  local demands, total, rates = {}, 0, {}
  for i, want in ipairs(wants) do demands[i], total = { had = 0, wants = want }, total + want end
  local level = waterLevel(demands, rate)
  for i, want in ipairs(wants) do rates[i] = level < INF and min(want, level) or want + (rate - total) / #wants end
  return rates
end
`;
