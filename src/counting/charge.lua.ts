export const ROLE_NUMBERS = { enforced: 0, quota: 1, advisory: 2 } as const;

/** A charge is a list that starts with its cost and role. It returns the readings, one after another. */
export const CHARGE = `
local function isRejected(charges, readings)
  local quotasOver, quotasLeft = 0, 0
  for i = 1, #charges do
    local role, over = charges[i][2], readings[i * 4 - 3] == 1
    if role == ${ROLE_NUMBERS.enforced} and over then return true end
    if role == ${ROLE_NUMBERS.quota} then
      if over then quotasOver = quotasOver + 1 else quotasLeft = quotasLeft + 1 end
    end
  end
  return quotasOver > 0 and quotasLeft == 0
end

local function applyCharges(charges, metersOf)
  local readings = {}
  for i = 1, #charges do
    local cost, meters, over = charges[i][1], metersOf[i], false
    for m = 1, #meters do
      if cost >= 0 and room(meters[m]) < cost then over = true end
    end
    for m = 1, #meters do
      noteAsked(meters[m], cost)
      if not over or meters[m].limit.chargeRejected then spend(meters[m], cost) end
    end
    readings[i * 4 - 3], readings[i * 4 - 2], readings[i * 4 - 1], readings[i * 4] = read(meters, max(0, cost), over)
  end
  if #charges == 1 or not isRejected(charges, readings) then return readings end

  for i = 1, #charges do
    local cost, meters, spared = charges[i][1], metersOf[i], false
    if cost > 0 and readings[i * 4 - 3] == 0 then
      for _, meter in ipairs(meters) do
        if not meter.limit.chargeRejected then
          spend(meter, -cost)
          spared = true
        end
      end
    end
    if spared then
      readings[i * 4 - 3], readings[i * 4 - 2], readings[i * 4 - 1], readings[i * 4] = read(meters, cost, false)
    end
  end
  return readings
end
`;
