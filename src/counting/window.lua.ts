import { UNIT_MS } from '../model/limit.js';
import { BRIEF_MS } from './window.js';

export const WINDOW = `
-- Counts from March of year 0 in eras of 400 years, which puts each leap day at the end of a year.
local function monthStartMs(timeMs)
  local days = floor(timeMs / ${UNIT_MS.day})
  local ofEra = (days + 719468) % 146097
  local year = floor((ofEra - floor(ofEra / 1460) + floor(ofEra / 36524) - floor(ofEra / 146096)) / 365)
  local ofYear = ofEra - (365 * year + floor(year / 4) - floor(year / 100))
  local month = floor((5 * ofYear + 2) / 153)
  return (days - ofYear + floor((153 * month + 2) / 5)) * ${UNIT_MS.day}
end

local function windowStartMs(limit, timeMs)
  if limit.calendarMonth then return monthStartMs(timeMs) end
  return floor(timeMs / limit.windowMs) * limit.windowMs
end

local function windowEndMs(limit, timeMs)
  if limit.calendarMonth then return monthStartMs(monthStartMs(timeMs) + ${31 * UNIT_MS.day}) end
  return floor(timeMs / limit.windowMs) * limit.windowMs + limit.windowMs
end

local function isBrief(limit)
  local fillsSoon = limit.capacity * limit.windowMs < ${BRIEF_MS} * limit.requests
  return fillsSoon or limit.windowMs <= ${BRIEF_MS}
end

local function perSecond(limit)
  return limit.requests * 1000 / limit.windowMs
end
`;
