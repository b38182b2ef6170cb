/** The fields of a member that layout `tw1` stores under another name. */
const STORED_NAMES = {
  untilMs: 'ends',
  seenAtMs: 'seen',
  activeUntilMs: 'active',
  demandPerSecond: 'demand',
  turnAtMs: 'turn',
  reportedAtMs: 'reported',
};

const renaming = (pairs: readonly (readonly string[])[]) =>
  pairs.map(([to, from]) => `member.${to}, member.${from} = member.${from}, nil`).join('\n    ');
const names = Object.entries(STORED_NAMES);

/** A roster is kept as MessagePack. */
export const STORED_ROSTERS = `
local rosters = {}

local function openRoster(key)
  if rosters[key] then return rosters[key] end
  local packed = redis.call('GET', KEYS[key])
  local roster = packed and cmsgpack.unpack(packed) or emptyRoster()
  roster.markMs, roster.mark = roster.mark or 0, nil
  for _, member in ipairs(roster.members) do
    ${renaming(names)}
  end
  dropExpired(roster)
  rosters[key] = roster
  return roster
end

local function packRoster(roster)
  roster.mark, roster.markMs = roster.markMs, nil
  for _, member in ipairs(roster.members) do
    ${renaming(names.map((pair) => pair.toReversed()))}
  end
  return cmsgpack.pack(roster)
end

local function saveRosters()
  for key, roster in pairs(rosters) do
    local untilMs = rosterExpiryMs(roster)
    if untilMs > nowMs then
      redis.call('SET', KEYS[key], packRoster(roster), 'PX', ceil(untilMs - nowMs) + input.graceMs)
    else
      redis.call('DEL', KEYS[key])
    end
  end
end
`;
