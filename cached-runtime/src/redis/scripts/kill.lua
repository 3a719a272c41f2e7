#!lua flags=allow-oom
-- Kills a dependency's token and gives its id, which stays, so that the next call can tell whether a
-- token was made in between. If it is not the id that was expected, the name is held for a moment, or
-- new loads could keep the invalidation from ever ending.
local key, fresh_id, expected = KEYS[1], ARGV[1], ARGV[2]
local DEAD_LIFE, HELD_LIFE = '30000', '1000'

local token = redis.pcall('GET', key)
local state, id = string.match(type(token) == 'string' and token or '', '^([!-]?)(%x+)$')
id = id or fresh_id
if expected ~= '' and id ~= expected then
  redis.call('SET', key, '!' .. id, 'PX', HELD_LIFE)
elseif state == '-' and id == expected then
  -- Nothing has happened since the last kill.
elseif state ~= '!' or id == expected then
  redis.call('SET', key, '-' .. id, 'PX', DEAD_LIFE)
end
return id
