-- Names the server where scripts cannot get its replication id: by the address of a table that
-- lives as long as its Lua interpreter. The system places each process's memory at random, so
-- the server that takes over after a restart or a failover has another address.
local SERVER = 'process'
local function name_server()
  return string.match(tostring(redis), '^table: (%w+)$') or error('scripts cannot see addresses')
end
