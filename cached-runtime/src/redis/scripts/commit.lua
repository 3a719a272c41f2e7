-- Stores a value, unless its load is fenced. `how` is 'load', 'refresh', or 'set', which also does
-- what an invalidation does.
local how, token, start, owner, unreadable = ARGV[2], ARGV[3], tonumber(ARGV[4]), ARGV[5], ARGV[6]
local id, born, ttl, grace = ARGV[7], tonumber(ARGV[8]), tonumber(ARGV[9]), tonumber(ARGV[10])
local load_micros, stamp, value = ARGV[11], ARGV[12], ARGV[13]
local dependencies = ARGV[14] or ''
local MARK_LIFE = 30000

local commits = may_commit(token, start)
if commits and how == 'set' then
  -- Not DEL: in a slot that is migrating, a key that has gone cannot be made again.
  for _, field in ipairs(redis.call('HKEYS', key)) do
    if field ~= 'token' then redis.call('HDEL', key, field) end
  end
  redis.call('HSET', key, 'token', id, 'starts', 0, 'all:invalidated', string.format('%d @%d', now + MARK_LIFE, now))
  start = 0
  local witness = string.match(stamp, ' witness=(%x+)')
  if witness then put('witness', '%s', witness) end
end
if commits then
  put('landed', '%d', start)
  local replaced = read_copy('')
  if how == 'refresh' then
    clear_copy('2')
  elseif listed(unreadable, replaced.id) then
    -- The build that wrote this can still find it, so two builds do not reload in turns.
    redis.call('HSET', key, version .. 'meta2', replaced.text, version .. 'value2', get('value'))
  end
  local second = read_copy('2').id
  local kept = second and dependencies_of(second)
  if kept then redis.call('HSET', key, version .. 'deps2', kept) end
  if dependencies == '' then
    remove('deps')
  else
    redis.call('HSET', key, version .. 'deps', id .. ' ' .. dependencies)
  end
  put('meta', '%d %s %d %d %s %s', born + ttl + grace, id, born, born + ttl, load_micros, stamp)
  redis.call('HSET', key, version .. 'value', value)
  redis.call('HDEL', key, version .. 'failed', version .. 'unshared')
end
end_leases(owner, commits and start or 0)
update_expiry()
wake_waiters()
return commits and 1 or 0
