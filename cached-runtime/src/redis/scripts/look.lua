-- Reads the value, or else takes the lease or says who has it.
local claim, stale, younger_than, max_size = ARGV[2], tonumber(ARGV[3]), tonumber(ARGV[4]), tonumber(ARGV[5])
-- Ids of values that the caller cannot read, and of those that it is replacing.
local unreadable, invalidated = ARGV[6], ARGV[7]
local wants_expired, keeps_backoff = ARGV[8] == '1', ARGV[9] == '1'
-- Start numbers, or 0: of a load whose failure ends the wait, and of one whose tags were invalidated.
local awaited, outdated = tonumber(ARGV[10]), tonumber(ARGV[11])
local owner, holder, stamp = ARGV[12], ARGV[13], ARGV[14]
local lease_time, patience = tonumber(ARGV[15]), tonumber(ARGV[16])
local witness, variant_life = ARGV[17], tonumber(ARGV[18])
-- When the caller began to wait for another's load, or 0.
local waits_since = tonumber(ARGV[19]) or 0

local meta, value, dependencies = false, false, false
local wide_marks = {}
local function reply(verdict, start, span, text)
  local mark = verdict ~= 'value' and redis.call('HGET', key, 'all:invalidated')
  return {verdict, now, damaged, start or 0, span or 0, text or '', meta, value, dependencies, mark, wide_marks}
end

-- The hash belongs to the first variant that loads. The others have hashes of their own, named after
-- this one's token, so they are lost with it. Their lease keeps it for as long as they need it.
local first = witness ~= '' and get('witness') or ''
if first ~= '' and first ~= witness then
  local token, ends = unpack(redis.call('HMGET', key, 'token', 'variants:lease'))
  if (tonumber(string.match(ends or '', '^%d+')) or 0) < now + variant_life then
    redis.call('HSET', key, 'variants:lease', string.format('%.0f ', now + variant_life + LEASE_GRACE))
    update_expiry()
  end
  if token then return reply('clash', 0, 0, token) end
end

for _, copy in ipairs(claim == 'force' and {} or {'', '2'}) do
  local entry = read_copy(copy)
  if not entry.id and entry.text ~= '' then
    clear_copy(copy)
    update_expiry()
    damaged = 1
  elseif listed(invalidated, entry.id) then
    break
  elseif entry.id and not listed(unreadable, entry.id) then
    local early_end = tonumber(string.match(entry.text, ' end=(%d+)')) or math.huge
    -- A load that has outlasted its early end still answers those who waited for it.
    local was_awaited = waits_since > 0 and early_end < math.huge and entry.born >= waits_since
    local usable = (was_awaited or now + 1 < math.min(entry.expires + stale, early_end)) and now - entry.born < younger_than
    if usable or (wants_expired and not meta and now < entry.keep) then
      -- Of a value that is too large for this reply, its size.
      local size = redis.call('HSTRLEN', key, version .. 'value' .. copy)
      meta, value = entry.text, size <= max_size and get('value' .. copy) or size
      dependencies = dependencies_of(entry.id)
    end
    if usable then return reply('value') end
  end
end
if claim == 'peek' then return reply('missing') end

local which, count = 'lease', 0
if claim ~= 'force' then
  local failure = read_failure()
  if (awaited > 0 and failure.start >= awaited) or (keeps_backoff and now < failure.retry) then
    return reply('postponed', 0, math.max(failure.retry - now, 0))
  end
  local lease = read_lease('lease')
  if now < lease.ends and lease.start ~= outdated then
    if now < (tonumber(get('unshared')) or 0) then return reply('unshared') end
    local extra = read_lease('extra')
    if claim ~= 'extra' or now < extra.ends then
      -- With what tells a waiter whether the load that it awaited ended with a value or a failure.
      local ended = math.max(failure.start, tonumber(get('landed')) or 0)
      local text = string.format('%s %d %s', lease.stamp, ended, redis.call('HGET', key, 'token') or '')
      return reply('held', lease.start, lease.ends - now, text)
    end
    -- The extra lease is not renewed. Each one lasts twice as long as the one that it replaces.
    which, count = 'extra', math.min(tonumber(string.match(extra.rest or '', '^%d+ (%d+)')) or 0, 20) + 1
    lease_time = math.min(patience * 2 ^ (count - 1), 86400000)
  end
  if claim == 'watch' then return reply('missing') end
end

local token, starts = unpack(redis.call('HMGET', key, 'token', 'starts'))
starts = tonumber(string.match(starts or '', '^%d+$'))
if not token or not starts or starts > 2^50 then token, starts = owner, 0 end
local start = math.max(starts, math.min(tonumber(get('landed')) or 0, 2^50)) + 1
redis.call('HSET', key, 'token', token, 'starts', string.format('%d', start))
if witness ~= '' then put('witness', '%s', witness) end
write_lease(which, {
  ends = now + lease_time, start = start, owner = owner, stamp = stamp,
  rest = string.format('%d %d %s', now, count, holder),
})
update_expiry()
-- Any further arguments are the keys of marks. They are not declared, so that a server which keeps
-- scripts to one key refuses only this read, and leaves it to the caller.
for place = 20, #ARGV do
  local mark = redis.pcall('GET', ARGV[place])
  if type(mark) == 'table' then break end
  table.insert(wide_marks, mark or '')
end
return reply('lease', start, 0, token)
