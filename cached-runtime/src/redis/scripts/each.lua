-- Runs a script for each of many keys. That script comes before this, as the function `one`, and each
-- key has an equal share of ARGV.
local share, replies = #ARGV / #KEYS, {}
for place, key in ipairs(KEYS) do
  replies[place] = one({key}, {unpack(ARGV, share * (place - 1) + 1, share * place)})
end
return replies
