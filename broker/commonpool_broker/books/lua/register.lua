-- Keeps the list of pools that have ever run here, so that a pool's first start can be told from
-- the loss of its books. It always writes, so it also shows whether the server takes writes.
-- KEYS[1] is the list, ARGV[1] the pools as JSON, and ARGV[2] is '1' if nothing can have been lost.
-- Gives the time, the time since which the list is intact, and the pools that were not on it.
local kept = redis.call('HMGET', KEYS[1], SERVER, 'since', 'format')
if kept[3] and kept[3] ~= FORMAT then
  return redis.error_reply('the list of pools has format ' .. kept[3] .. '; upgrade the broker')
end
local server, now = name_server(), digits(read_clock())
local since = kept[1] == server and kept[2] or now
if ARGV[2] == '1' then since = '0' end
redis.call('HSET', KEYS[1], 'format', FORMAT, SERVER, server, 'since', since)

local reply = {now, since}
for _, pool in ipairs(cjson.decode(ARGV[1])) do
  if redis.call('HSETNX', KEYS[1], 'pool:' .. pool, now) == 1 then reply[#reply + 1] = pool end
end
return reply
