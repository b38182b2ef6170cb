/**
 * How scripts write. Redis holds a script to `maxmemory` only until one of its writes has passed, and a
 * deletion always passes, so those come last.
 */
export const STORED_KEYS = `
local unwritten, removed = {}, {}

-- A key that is refused fails only the jobs that named it.
local function write(command, key, ...)
  local reply = redis.pcall(command, KEYS[key], ...)
  if type(reply) ~= 'table' or not reply.err then return true end
  if reply.err:find('OOM ') or reply.err:find('READONLY ') then error(reply.err, 0) end
  unwritten[#unwritten + 1] = { key, reply.err .. ' (' .. command .. ')' }
end

local function remove(key)
  removed[#removed + 1] = key
end

local function removeKeys()
  for _, key in ipairs(removed) do write('DEL', key) end
end
`;
