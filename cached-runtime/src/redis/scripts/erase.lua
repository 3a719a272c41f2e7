#!lua flags=allow-oom
-- Invalidates a key or a tag. Emptying a key's hash fences its loads, and the message wakes its waiters.
--
-- It can leave a mark with the time, for a load whose process has yet to get the notice. ARGV[1] is
-- 'hash' to leave it in a field, a random word to leave it in a new token, or '' to leave no new one.
-- That gives 0 if there was only a mark.
local key, mark = KEYS[1], ARGV[1]
local MARK_LIFE = '30000'
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

if mark == '' then
  if redis.pcall('HLEN', key) == 1 and redis.call('HGET', key, 'all:invalidated') then return 0 end
  redis.call('DEL', key)
elseif mark == 'hash' then
  local fields = redis.pcall('HKEYS', key)
  if fields.err then redis.call('DEL', key) end
  -- The mark comes first: in a slot that is migrating, a key that has gone cannot be made again.
  redis.call('HSET', key, 'all:invalidated', string.format('%d @%d', now + MARK_LIFE, now))
  redis.call('PEXPIRE', key, MARK_LIFE)
  -- There was no lease, so nobody waits.
  if #fields == 0 then return 1 end
  for _, field in ipairs(fields) do
    if field ~= 'all:invalidated' then redis.call('HDEL', key, field) end
  end
else
  redis.call('SET', key, string.format('%s@%d', mark, now), 'PX', MARK_LIFE)
  return 1
end
redis.call('SPUBLISH', key, '')
return 1
