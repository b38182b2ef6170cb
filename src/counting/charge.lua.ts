import { defineScript } from '../store/redis/script.js';

export const ROLE_NUMBERS = { enforced: 0, quota: 1, advisory: 2 } as const;

/** core/charge.ts. A job is one call: a list of `[cost, role, …meters]`. It gives a reading for each. */
export const CHARGE = defineScript(`
local function run(charges)
  local out, meters_of = {}, {}
  local rejected, quotas_over, quotas_left = false, 0, 0
  for i = 1, #charges do
    local cost, role = charges[i][1], charges[i][2]
    local meters, over = load_meters(charges[i], 3), false
    for m = 1, #meters do
      if cost >= 0 and room(meters[m]) < cost then over = true end
    end
    for m = 1, #meters do
      note_asked(meters[m], cost)
      if not over or meters[m].limit.charge_rejected then spend(meters[m], cost) end
    end
    meters_of[i] = meters
    out[i * 4 - 3], out[i * 4 - 2], out[i * 4 - 1], out[i * 4] = read(meters, max(0, cost), over)
    if role == ${ROLE_NUMBERS.enforced} then
      rejected = rejected or over
    elseif role == ${ROLE_NUMBERS.quota} then
      if over then quotas_over = quotas_over + 1 else quotas_left = quotas_left + 1 end
    end
  end
  if not (rejected or (quotas_over > 0 and quotas_left == 0)) then return out end

  for i = 1, #charges do
    local cost, spared = charges[i][1], false
    if cost > 0 and out[i * 4 - 3] == 0 then
      for _, meter in ipairs(meters_of[i]) do
        if not meter.limit.charge_rejected then
          spend(meter, -cost)
          spared = true
        end
      end
    end
    if spared then out[i * 4 - 3], out[i * 4 - 2], out[i * 4 - 1], out[i * 4] = read(meters_of[i], cost, false) end
  end
  return out
end
`);
