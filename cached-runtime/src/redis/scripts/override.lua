#!lua flags=allow-oom
-- Gives the overrides, after setting one if there is an ARGV. To clear is to set one that ends at once.
--
-- An override stays for a day after it, and any that it replaced, has ended. A process that was cut
-- off then still finds that its own is out of date.
local key = KEYS[1]
local DAY = 86400000
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local function read(name)
  local keep, serial, ends, rest = string.match(redis.call('HGET', key, name) or '', '^(%d+) (%d+) (%d+) (.*)')
  return tonumber(keep) or 0, tonumber(serial) or 0, tonumber(ends), rest
end

if type(redis.pcall('HLEN', key)) ~= 'number' then redis.call('DEL', key) end
if #ARGV > 0 then
  local name, ends, rest, key_life = ARGV[1], now + tonumber(ARGV[2]), ARGV[3], ARGV[4]
  local keep, serial = read(name)
  keep, serial = math.max(keep, ends + DAY), math.max(serial + 1, now)
  redis.call('HSET', key, name, string.format('%d %d %d %s', keep, serial, ends, rest))
  redis.call('PEXPIRE', key, key_life)
end
local overrides = {}
for _, name in ipairs(redis.call('HKEYS', key)) do
  local keep, serial, ends, rest = read(name)
  if now < keep then
    table.insert(overrides, {name, serial, math.max(ends - now, 0), rest})
  else
    redis.call('HDEL', key, name)
  end
end
return overrides
