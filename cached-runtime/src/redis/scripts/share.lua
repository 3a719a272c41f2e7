-- Counts a process among those that use an origin, and drops those that have gone silent. Gives how
-- many sort before it, and how many there are.
local key, member, life = KEYS[1], ARGV[1], tonumber(ARGV[2])
-- What the process was called the last time, and the life of the key.
local former, key_life = ARGV[3], ARGV[4]
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

if type(redis.pcall('HLEN', key)) ~= 'number' then redis.call('DEL', key) end
if former ~= member then redis.call('HDEL', key, former) end
redis.call('HSET', key, member, string.format('%d', now + life))
redis.call('PEXPIRE', key, key_life)
local rank, count = 0, 0
for _, other in ipairs(redis.call('HKEYS', key)) do
  if (tonumber(redis.call('HGET', key, other)) or 0) <= now then
    redis.call('HDEL', key, other)
  else
    count = count + 1
    if other < member then rank = rank + 1 end
  end
end
return {rank, count}
