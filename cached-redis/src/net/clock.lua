#!lua flags=allow-oom
-- Gives the server's time in milliseconds, from how long a key has left until a known moment.
local key, MOMENT = KEYS[1], 2^45

redis.call('DEL', key)
redis.call('SET', key, '', 'PXAT', string.format('%d', MOMENT))
local left = redis.pcall('PTTL', key)
redis.call('DEL', key)
return type(left) == 'number' and MOMENT - left or left
