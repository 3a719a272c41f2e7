-- Deletes the value with this id, in whichever version, and says whether it was there. Loads go on.
local id = ARGV[2]

for _, field in ipairs(redis.call('HKEYS', key)) do
  local prefix, seat = string.match(field, '^(.*:)meta(2?)$')
  version = prefix
  if prefix and read_seat(seat).id == id then
    clear_seat(seat)
    settle()
    return 1
  end
end
return 0
