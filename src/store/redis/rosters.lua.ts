import { CORRUPT } from './refusal.js';

/** The fields of a member that layout `tw1` stores under another name. */
const STORED_NAMES = {
  untilMs: 'ends',
  seenAtMs: 'seen',
  activeUntilMs: 'active',
  demandPerSecond: 'demand',
  turnAtMs: 'turn',
  reportedAtMs: 'reported',
};

/** What a job on an empty roster costs, in members handled. */
const JOB_WORK = 20;

const renaming = (pairs: readonly (readonly string[])[]) =>
  pairs.map(([to, from]) => `member.${to}, member.${from} = member.${from}, nil`).join('\n    ');
const names = Object.entries(STORED_NAMES);

/** A roster is kept as MessagePack. */
export const STORED_ROSTERS = `
local rosters = {}

local function unpackRoster(packed)
  local roster = packed and cmsgpack.unpack(packed) or emptyRoster()
  roster.markMs, roster.mark = roster.mark or 0, nil
  for _, member in ipairs(roster.members) do
    ${renaming(names)}
  end
  dropExpired(roster)
  return roster
end

-- A job is taken to handle every member once. Reading and writing them costs as much again.
local function openRoster(key)
  if not rosters[key] then
    local isSound, roster = pcall(unpackRoster, redis.call('GET', KEYS[key]))
    if not isSound then error('${CORRUPT}', 0) end
    rosters[key], work = roster, work + #roster.members
  end
  work = work + #rosters[key].members + ${JOB_WORK}
  return rosters[key]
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
      write('SET', key, packRoster(roster), 'PX', ceil(untilMs - nowMs) + input.graceMs)
    else
      remove(key)
    end
  end
end
`;
