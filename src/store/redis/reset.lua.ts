import { defineScript } from './script.js';

/** A job is a list of keys, which it deletes. Zero stands for none. */
export const RESET = defineScript(`
local function run(keys)
  for _, key in ipairs(keys) do
    if key > 0 then redis.call('DEL', KEYS[key]) end
  end
  return { 0 }
end
`);
