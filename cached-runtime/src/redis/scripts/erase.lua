-- Invalidates a key or a tag. Deleting a key's hash fences its loads, and the message wakes its waiters.
local key = KEYS[1]

redis.call('DEL', key)
redis.call('SPUBLISH', key, '')
return 1
