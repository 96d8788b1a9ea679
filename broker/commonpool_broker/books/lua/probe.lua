-- Tries commands in turn, and gives the first that is refused and why, or nothing.
-- ARGV[1] is the commands as JSON, with null in the place of KEYS[1].
for _, command in ipairs(cjson.decode(ARGV[1])) do
  if command[2] == cjson.null then command[2] = KEYS[1] end
  local reply = redis.pcall(unpack(command))
  if type(reply) == 'table' and reply.err then return {command[1], reply.err} end
end
return {}
