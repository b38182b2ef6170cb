import { CHARGE } from '../../counting/charge.lua.js';
import { CROWD } from '../../counting/crowd.lua.js';
import { FAIR_PART } from '../../counting/fair-part.lua.js';
import { FAIR_SHARE } from '../../counting/fair-share.lua.js';
import { LEASE } from '../../counting/lease.lua.js';
import { LEASE_ROSTER } from '../../counting/lease-roster.lua.js';
import { LINE } from '../../counting/line.lua.js';
import { PACE } from '../../counting/pace.lua.js';
import { PAUSE } from '../../counting/pause.lua.js';
import { READING } from '../../counting/reading.lua.js';
import { SETTLEMENT } from '../../counting/settlement.lua.js';
import { SHARE } from '../../counting/share.lua.js';
import { SLOT } from '../../counting/slot.lua.js';
import { TURN } from '../../counting/turn.lua.js';
import { defineScript } from './script.js';
import { TALLIES_AT_REST } from './tally.lua.js';

/** One script for each operation of a store. Each opens what its job names, and hands it to a step. */
export const SCRIPTS = {
  /**
   * A job is one call, a list of `[cost, role, …meters]`, or else a tally, `[sum, …meter]`. A tally gives the
   * time and the counter as it was, without the fields that are at rest.
   */
  charge: defineScript({
    steps: [READING, CHARGE],
    hasRosters: false,
    spansHashSlots: true,
    shortcut: TALLIES_AT_REST,
    run: `
  local sum = job[1]
  if type(sum) == 'number' then
    local meter = loadMeter(job[2], job[3], job[4])
    local counter = meter.counter
    local before = { nowMs, counter.used }
    if counter.adjacent > 0 or counter.atMs > nowMs or counter.heldUntilMs > nowMs or counter.aside > 0 then
      before = { nowMs, counter.used, counter.adjacent, counter.atMs, counter.heldUntilMs, counter.aside }
    end
    noteAsked(meter, sum)
    spend(meter, sum)
    return before
  end
  local metersOf = {}
  for i = 1, #job do metersOf[i] = loadMeters(job[i], 3) end
  return applyCharges(job, metersOf)`,
  }),

  lease: defineScript({
    steps: [READING, PACE, FAIR_SHARE, LEASE_ROSTER, CROWD, FAIR_PART, LEASE],
    hasRosters: true,
    run: `
  local rosters = { main = job.roster and openRoster(job.roster) or emptyRoster(), page = job.page }
  function rosters.openPage() return openRoster(job.pageRoster) end
  return applyLease(job.ask, loadMeters(job.meters, 1), rosters)`,
  }),

  book: defineScript({
    steps: [PACE, LINE, TURN],
    hasRosters: true,
    run: `
  local lanes = {}
  for i, lane in ipairs(job.lanes) do
    -- Leaving the line touches no counter.
    local meters = #job.ask.costs > 0 and loadMeters(lane.meters, 1) or {}
    lanes[i] = { meters = meters, line = openRoster(lane.roster), weight = lane.weight, costs = lane.costs }
  end
  return bookTurns(job.ask, lanes, job.trial)`,
  }),

  pause: defineScript({
    steps: [PAUSE],
    hasRosters: true,
    run: `
  local lane = { meters = loadMeters(job.meters, 1), line = openRoster(job.roster) }
  applyPause(lane, nowMs + job.durationMs)
  return { lane.line.markMs }`,
  }),

  resume: defineScript({
    steps: [PAUSE],
    hasRosters: true,
    run: `
  applyResume({ meters = loadMeters(job.meters, 1), line = openRoster(job.roster) })
  return { 0 }`,
  }),

  settle: defineScript({
    steps: [LINE, SETTLEMENT],
    hasRosters: true,
    run: `
  local lane = { meters = loadMeters(job.meters, 1), line = openRoster(job.line) }
  return applySettlement(job.ask, lane, openRoster(job.roster))`,
  }),

  holdSlots: defineScript({
    steps: [LINE, SLOT],
    hasRosters: true,
    run: 'return applySlots(job.ask, openRoster(job.roster), job.max)',
  }),

  share: defineScript({
    steps: [FAIR_SHARE, SHARE],
    hasRosters: true,
    run: 'return applyShare(job.ask, loadMeters(job.meters, 1), openRoster(job.roster))',
  }),

  /** A job is a list of keys, which it deletes. Zero stands for none. */
  reset: defineScript({
    steps: [],
    hasRosters: false,
    run: `
  for _, key in ipairs(job) do
    if key > 0 then remove(key) end
  end
  return { 0 }`,
  }),
};
