import { PAGES, SEATS } from './crowd.js';
import { MAX_MEMBERS } from './roster.js';

/** In Lua, `rosters.page` counts from 1. */
export const CROWD = `
local function openSample(rosters, client)
  local main = rosters.main
  local isLive = main.pageUntilMs and main.pageUntilMs[rosters.page] > nowMs
  if client == '' or (not isLive and #main.members < ${SEATS}) then return { main } end
  local opened = rosters.openPage()
  if not isLive then opened.members = {} end
  return { main, opened }
end

local function clientCount(main)
  local count, sizes, untilMs = #main.members, main.pageSizes, main.pageUntilMs
  for page = 1, sizes and ${PAGES} or 0 do
    if untilMs[page] > nowMs then count = count + sizes[page] end
  end
  return count
end

local function seat(sample, client)
  local main, page, fresh = sample[1], sample[2], freshMember(client)
  if client == '' then return fresh end
  if not page then return enrol(main, fresh) end
  local seated = main.members[indexOf(main, client) or 0]
  if seated then
    leave(page, client)
    if #main.members <= ${SEATS} then return seated end
    leave(main, client)
    return enrol(page, seated)
  end
  local paged = page.members[indexOf(page, client) or 0]
  if paged or clientCount(main) >= ${MAX_MEMBERS} then return paged or fresh end
  return enrol(#main.members < ${SEATS} and main or page, fresh)
end

local function recordPage(rosters, page)
  local main, untilMs = rosters.main, 0
  if not main.pageSizes then
    main.pageSizes, main.pageUntilMs = {}, {}
    for i = 1, ${PAGES} do main.pageSizes[i], main.pageUntilMs[i] = 0, 0 end
  end
  for _, member in ipairs(page.members) do untilMs = max(untilMs, member.untilMs) end
  main.pageSizes[rosters.page], main.pageUntilMs[rosters.page] = #page.members, untilMs
  main.keptUntilMs = max(main.keptUntilMs or 0, untilMs)
end
`;
