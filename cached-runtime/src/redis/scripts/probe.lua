-- Fails unless this server takes writes and the user may run all that the other scripts do. Scripts
-- do not roll back, so a right that was found missing halfway could leave a key with no expiry.
local key = KEYS[1]

if string.format('%d', 2^45) ~= '35184372088832' then
  return redis.error_reply('UNFIT its scripts write only 32-bit integers, too few for a time; use a 64-bit build')
end

-- In an order in which each finds the key of its own type.
local tried = {
  {'GET', key}, {'PEXPIRE', key, '60000'}, {'PTTL', key}, {'SPUBLISH', key, ''}, {'DEL', key},
  {'HSET', key, 'f', 'v'}, {'HGET', key, 'f'}, {'HKEYS', key}, {'HLEN', key}, {'HMGET', key, 'f'},
  {'HSTRLEN', key, 'f'}, {'HDEL', key, 'f'}, {'XADD', key, '1-1', 'f', 'v'},
  {'XADD', key, 'MAXLEN', '~', '9', '1-*', 'f', 'v'}, {'XREVRANGE', key, '+', '-'},
}
local untried = {
  {'SET', key, 'v'}, {'SCAN', '0'}, {'SSUBSCRIBE', key}, {'SUNSUBSCRIBE', key},
  {'XREAD', 'STREAMS', key, '0'}, {'EVAL', '', '0'}, {'EVALSHA', '0', '0'},
}

local function denied(command)
  return redis.error_reply('NOPERM the user may not run ' .. command[1] .. ' on this prefix')
end

-- Some servers have no such check, and it fails for a command that the server lacks.
for _, commands in ipairs({tried, untried}) do
  for _, command in ipairs(commands) do
    local is_known, may = pcall(function() return redis.acl_check_cmd(unpack(command)) end)
    if is_known and not may then return denied(command) end
  end
end

-- The first write, which is the one that a full server refuses.
redis.call('SET', key, '', 'PX', 60000)
for _, command in ipairs(tried) do
  local reply = redis.pcall(unpack(command))
  if type(reply) == 'table' and reply.err then
    redis.pcall('DEL', key)
    for _, words in ipairs({'NOPERM', 'ACL', 'The user'}) do
      if string.find(reply.err, words) then return denied(command) end
    end
    if string.find(reply.err, '^OOM') then return reply end
    return redis.error_reply('UNFIT its scripts cannot run ' .. command[1] .. ' (' .. reply.err ..
      '); allow that command, or use Redis 7.0 or later, or Valkey')
  end
end
return redis.call('DEL', key)
