-- The server's clock in microseconds, and by how much a reading can be behind.
local GRAIN = 0
local function read_clock()
  local time = redis.call('TIME')
  return time[1] * 1e6 + time[2]
end
