-- Replaces the text in KEYS[1] with ARGV[2] for ARGV[3] milliseconds, if it is still ARGV[1].
-- An empty text stands for no key. Gives the text as it then stands.
local text = redis.call('GET', KEYS[1]) or ''
if text ~= ARGV[1] then return text end
if ARGV[2] ~= '' then
  redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3])
elseif text ~= '' then
  redis.call('DEL', KEYS[1])
end
return ARGV[2]
