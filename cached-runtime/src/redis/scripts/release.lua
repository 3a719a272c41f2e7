-- Ends a lease with no value. `why` is 'dropped', 'failed', 'revoked', which takes the old value away
-- too, or 'unshared', which also tells others that the next load is not worth waiting for.
local why, owner, token, start = ARGV[2], ARGV[3], ARGV[4], tonumber(ARGV[5])
local shortest_pause, longest_pause = tonumber(ARGV[6]), tonumber(ARGV[7])

-- How long after its pause a failure still lengthens the next one.
local FAILURE_MEMORY = 60000
local UNSHARED_MEMORY = 60000

end_leases(owner, 0)
if why == 'failed' and may_commit(token, start) then
  local count = math.min(read_failure().count, 20) + 1
  local retry = now + math.min(shortest_pause * 2 ^ (count - 1), longest_pause)
  put('failed', '%d %d %d %d', retry + FAILURE_MEMORY, count, retry, start)
elseif (why == 'revoked' or why == 'unshared') and may_commit(token, start) then
  clear_copy('')
  clear_copy('2')
  put('landed', '%d', start)
  if why == 'unshared' then put('unshared', '%d ', now + UNSHARED_MEMORY) end
end
update_expiry()
wake_waiters()
return 1
