#!lua flags=allow-oom
-- Gives the last id of the invalidation log and the time, after appending an entry for every eight
-- words of ARGV.
--
-- An id is <when the stream was made>-<a count from 1>, so a reader can tell exactly whether it has
-- missed an entry, or the stream has been lost and made anew.
local key = KEYS[1]
-- It outlasts every value, so that `volatile-ttl` evicts it last.
local LENGTH, LIFE = '100000', '31536000000000'

local time = redis.call('TIME')
local now = string.format('%d', time[1] * 1000 + math.floor(time[2] / 1000))
local newest = redis.pcall('XREVRANGE', key, '+', '-', 'COUNT', 1)[1]
local last = newest and newest[1]
if not last then
  redis.call('DEL', key)
  last = redis.call('XADD', key, now .. '-1', 'at', now, 'op', 'start')
end
local next_id = string.match(last, '^%d+') .. '-*'
for first = 1, #ARGV, 8 do
  last = redis.call('XADD', key, 'MAXLEN', '~', LENGTH, next_id, 'at', now, unpack(ARGV, first, math.min(first + 7, #ARGV)))
end
if redis.call('PTTL', key) < tonumber(LIFE) / 2 then redis.call('PEXPIRE', key, LIFE) end
return {last, now}
