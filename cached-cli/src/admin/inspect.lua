-- Reads a key's hash at one instant, and writes nothing. Gives the time, and each field with its
-- size and content; that of a value or its dependencies only if it has at most ARGV[1] bytes.
local key, max_size = KEYS[1], tonumber(ARGV[1])
local time = redis.call('TIME')

local fields = {}
-- A key of another type has no fields.
for _, field in ipairs(redis.pcall('HKEYS', key)) do
  local size = redis.call('HSTRLEN', key, field)
  local wanted = size <= max_size or not (string.find(field, ':value') or string.find(field, ':deps'))
  fields[#fields + 1] = {field, size, wanted and redis.call('HGET', key, field)}
end
return {time[1] * 1000 + math.floor(time[2] / 1000), fields}
