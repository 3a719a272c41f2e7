-- Deletes the value with this id, in whichever version, and says whether it was there. Loads go on.
local id = ARGV[2]

for _, field in ipairs(redis.call('HKEYS', key)) do
  local prefix, copy = string.match(field, '^(.*:)meta(2?)$')
  version = prefix
  if prefix and read_copy(copy).id == id then
    clear_copy(copy)
    update_expiry()
    return 1
  end
end
return 0
