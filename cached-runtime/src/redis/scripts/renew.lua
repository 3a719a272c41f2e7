-- Extends a lease, if the caller still owns it.
local owner, lease_time = ARGV[2], tonumber(ARGV[3])

local lease = read_lease('lease')
if lease.owner ~= owner then return 0 end
lease.ends = now + lease_time
write_lease('lease', lease)
update_expiry()
return 1
