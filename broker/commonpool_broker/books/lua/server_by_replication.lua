-- Names the server, and the field that keeps that name. A restart or a failover gives a server a
-- new replication id, and either may have lost writes.
local SERVER = 'server'
local function name_server()
  local id = string.match(redis.call('INFO', 'replication'), 'master_replid:(%x+)')
  return id or error('this server reports no replication id')
end
