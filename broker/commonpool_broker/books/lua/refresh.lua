-- Extends a replica's row, if the books are just as that replica last read them.
-- KEYS[1] is the pool's hash. ARGV is the row's field, its version, its lifetime and the digest.
-- Gives the time, or 0 if the replica must make a full write to find out what has changed.
local books, own = read_books(), ARGV[1]
local version, ends, rest = string.match(books[own] or '', '^(%d+) %d+ (%d+) ()')
if version ~= ARGV[2] or not is_known(books.format) or books[SERVER] ~= name_server() then
  return 0
end
local now = read_clock()
if tonumber(ends) <= now or digest(books, own, now) ~= ARGV[4] then return 0 end
ends = math.max(tonumber(ends), now + ARGV[3] + GRAIN)
local header = table.concat({version, digits(now), digits(ends), ''}, ' ')
redis.call('HSET', KEYS[1], own, header .. string.sub(books[own], rest))
return now
