export const LEASE_ROSTER = `
local function freshMember(client)
  return { client = client, had = 0, sequence = 0, returnable = {} }
end

local function trimReturnable(roster, meters)
  for i, meter in ipairs(meters) do
    local limit, counter = meter.limit, meter.counter
    local rolled = limit.algorithm.hasWindows and windowStartMs(limit, counter.atMs) > roster.markMs
    local total, missing = 0, rolled and 0 or counter.used
    for _, member in ipairs(roster.members) do total = total + member.returnable[i] end
    if total > missing then
      for _, member in ipairs(roster.members) do member.returnable[i] = member.returnable[i] * missing / total end
    end
  end
end

local function settle(own, ask, meters)
  own.sequence = ask.sequence
  own.had = max(0, own.had + ask.spent - ask.returned)
  for i, meter in ipairs(meters) do
    local limit, counter = meter.limit, meter.counter
    local given = min(ask.returned, own.returnable[i] or 0)
    own.returnable[i] = (own.returnable[i] or 0) - given
    spend(meter, ask.spent - given)
    if limit.algorithm.resetsAtEdge then
      local overdrawn = max(0, min(ask.spent, counter.used - limit.capacity))
      counter.adjacent = min(limit.capacity, counter.adjacent + overdrawn)
    end
  end
end
`;
