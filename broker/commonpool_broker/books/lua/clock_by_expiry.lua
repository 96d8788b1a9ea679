-- The server's clock where scripts may not ask for it: give the key an expiry in the year 2255,
-- ask how far off that is, and take it away again. A script is atomic, so nobody sees the expiry.
local GRAIN = 1000
local function read_clock()
  -- The key must exist. This is also the first write, which a full or read-only server refuses.
  redis.call('HSET', KEYS[1], 'format', FORMAT)
  redis.call('PEXPIREAT', KEYS[1], '9000000000000')
  local left = redis.call('PTTL', KEYS[1])
  redis.call('PERSIST', KEYS[1])
  return (9e12 - left) * 1e3
end
