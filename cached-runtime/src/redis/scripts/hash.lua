-- Comes before each script that works on a key's hash. KEYS[1] is the hash, and also the name of
-- its shard channel. ARGV[1] is the prefix of the version's fields, such as "v0:".
local key, version = KEYS[1], ARGV[1]
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

-- How long a hash outlives a lease, so that a load which is slower than its lease can still commit.
local LEASE_GRACE = 300000

local damaged = 0
if type(redis.pcall('HLEN', key)) ~= 'number' then
  redis.call('DEL', key)
  damaged = 1
end

local function get(field)
  return redis.call('HGET', key, version .. field) or ''
end

local function put(field, ...)
  redis.call('HSET', key, version .. field, string.format(...))
end

local function remove(field)
  return redis.call('HDEL', key, version .. field)
end

local function listed(ids, id)
  return id and string.find(ids, id, 1, true)
end

-- A hash has room for two values. The fields of the usual one have no suffix. Those that end in '2'
-- keep the value of another build, which this one cannot read.
local function read_copy(copy)
  local text = get('meta' .. copy)
  local keep, id, born, expires, micros = string.match(text, '^(%d+) (%x+) (%d+) (%d+) (%d+) [%x.-]+')
  if not id or #id ~= 16 or math.max(#keep, #born, #expires, #micros) > 16 or string.find(text, '[^ -~]') then
    return {text = text}
  end
  return {text = text, id = id, keep = tonumber(keep), born = tonumber(born), expires = tonumber(expires)}
end

local function clear_copy(copy)
  remove('meta' .. copy)
  remove('value' .. copy)
  -- An earlier release may have moved the other copy's value, and left this field behind.
  if string.sub(get('deps' .. copy), 1, 16) ~= read_copy(copy == '' and '2' or '').id then remove('deps' .. copy) end
end

-- What the value with this id was made from. Either copy's field may have it.
local function dependencies_of(id)
  for _, copy in ipairs({'', '2'}) do
    local text = get('deps' .. copy)
    if string.sub(text, 1, 16) == id then return text end
  end
  return false
end

-- `which` is 'lease' or 'extra'.
local function read_lease(which)
  local ends, start, owner, stamp, rest = string.match(get(which), '^(%d+) (%d+) (%x+) (%S+) (.*)')
  return {ends = tonumber(ends) or 0, start = tonumber(start) or 0, owner = owner, stamp = stamp, rest = rest}
end

local function write_lease(which, lease)
  put(which, '%d %d %s %s %s', lease.ends, lease.start, lease.owner, lease.stamp, lease.rest)
end

-- Ends the leases that `owner` holds, and those of loads that started before `start`.
local function end_leases(owner, start)
  for _, which in ipairs({'lease', 'extra'}) do
    local lease = read_lease(which)
    if lease.owner == owner or lease.start < start then remove(which) end
  end
end

local function read_failure()
  local count, retry, start = string.match(get('failed'), '^%d+ (%d+) (%d+) (%d+)')
  return {count = tonumber(count) or 0, retry = tonumber(retry) or 0, start = tonumber(start) or 0}
end

-- The fence: the hash is the one that the load began under, and no later load has committed.
local function may_commit(token, start)
  return redis.call('HGET', key, 'token') == token and (tonumber(get('landed')) or 0) < start
end

-- Follows every write. The hash lives as long as its longest-lived field, of any version; each
-- field that counts starts with a time.
local function update_expiry()
  local last = 0
  for _, field in ipairs(redis.call('HKEYS', key)) do
    local kind = string.match(field, ':(%a+)')
    local grace = ({meta = 0, failed = 0, unshared = 0, invalidated = 0, lease = LEASE_GRACE, extra = LEASE_GRACE})[kind or '']
    local ends = grace and tonumber(string.match(redis.call('HGET', key, field), '^(%d+) '))
    if ends and ends < 2^50 then last = math.max(last, ends + grace) end
  end
  redis.call('PEXPIRE', key, string.format('%d', math.max(last - now, 0)))
end

local function wake_waiters()
  redis.call('SPUBLISH', key, '')
end

