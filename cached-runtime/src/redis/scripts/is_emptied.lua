-- Whether a hash holds nothing but the mark of an invalidation.
return redis.pcall('HLEN', KEYS[1]) == 1 and redis.call('HGET', KEYS[1], 'all:invalidated') and 1 or 0
