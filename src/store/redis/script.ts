import { hash } from 'node:crypto';
import { ALGORITHMS_BY_NAME } from '../../counting/algorithms/table.lua.js';
import { METER } from '../../counting/meter.lua.js';
import { ROSTER } from '../../counting/roster.lua.js';
import { WINDOW } from '../../counting/window.lua.js';
import { STORED_COUNTERS } from './counters.lua.js';
import { STORED_ROSTERS } from './rosters.lua.js';

export interface Script {
  readonly source: string;
  readonly sha: string;
}

/**
 * Every script takes the keys of one hash slot, and one argument: JSON `{ nowMs?, graceMs, limits, jobs }`.
 * Jobs name keys and limits by their place in those lists, from 1.
 */
const INPUT = `
local floor, ceil, min, max, INF = math.floor, math.ceil, math.min, math.max, math.huge
local input = cjson.decode(ARGV[1])
local nowMs = input.nowMs
if not nowMs then
  local time = redis.call('TIME')
  nowMs = time[1] * 1000 + floor(time[2] / 1000)
end
`;

const LIMITS = `
local algorithms = {}
for _, limit in ipairs(input.limits) do
  local name = limit.algorithm
  algorithms[name] = algorithms[name] or ALGORITHM_TABLE[name]()
  limit.algorithm = algorithms[name]
end
`;

/** cjson refuses infinity, which would fail every job of the batch. JSON.parse reads 1e999 as that. */
const OUTPUT = `
local encodes, text = pcall(cjson.encode, results)
if encodes then return text end
for i, numbers in ipairs(results) do
  for n, number in ipairs(numbers) do numbers[n] = number == INF and '1e999' or string.format('%.14g', number) end
  results[i] = '[' .. table.concat(numbers, ',') .. ']'
end
return '[' .. table.concat(results, ',') .. ']'
`;

export interface ScriptParts {
  /** The Lua of `counting/` that it needs, each after what it uses. */
  readonly steps: readonly string[];
  readonly hasRosters: boolean;
  /** The body of a function of `job`, which returns a list of numbers. */
  readonly run: string;
}

/** Nothing is written until all jobs have run. */
export function defineScript({ steps, hasRosters, run }: ScriptParts): Script {
  const source = `${INPUT}${WINDOW}${ALGORITHMS_BY_NAME}${LIMITS}${METER}${STORED_COUNTERS}
${hasRosters ? ROSTER + STORED_ROSTERS : ''}${steps.join('')}
local function run(job)
${run}
end

local results = {}
for i, job in ipairs(input.jobs) do
  jobNumber = i
  results[i] = run(job)
end
saveCounters()
${hasRosters ? 'saveRosters()' : ''}
${OUTPUT}`;
  return { source, sha: hash('sha1', source) };
}
