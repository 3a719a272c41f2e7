#!lua flags=allow-oom
-- Takes or renews the lease on a feed if it is free or ours, and stores a cursor if there is one.
-- Any process may store one, since an older cursor only makes invalidations repeat.
local key, member, life, cursor, key_life = KEYS[1], ARGV[1], tonumber(ARGV[2]), ARGV[3], ARGV[4]
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

if type(redis.pcall('HLEN', key)) ~= 'number' then redis.call('DEL', key) end
if cursor ~= '' then redis.call('HSET', key, 'cursor', cursor) end
local holder, ends, stored = unpack(redis.call('HMGET', key, 'holder', 'ends', 'cursor'))
-- A lease far in the future is from before the clock was set back.
local left = (tonumber(ends) or 0) - now
local is_ours = holder == member or left <= 0 or left > 60000
if is_ours then
  redis.call('HSET', key, 'holder', member, 'ends', string.format('%d', now + life))
  redis.call('PEXPIRE', key, key_life)
end
return {is_ours and 1 or 0, stored or ''}
