-- Stores one replica's write to a pool's books and reads them back, in one atomic step.
-- It never looks inside a row: the replica decides what fits from the rows it gets back.
-- KEYS[1] is the pool's hash, ARGV[1] the write as JSON, ARGV[2] the row. Times are microseconds.
local write = cjson.decode(ARGV[1])
local books, changes, removals = read_books(), {}, {}
if books.format and not is_known(books.format) then
  return redis.error_reply('these books have format ' .. books.format .. '; upgrade the broker')
end
local server, now = name_server(), read_clock()
local lifetime = write.lifetime > 0 and write.lifetime + GRAIN or 0

local function set(field, value)
  books[field] = value
  changes[#changes + 1] = field
  changes[#changes + 1] = value
end
-- Rows, rounds, overrides and documents begin with the number that orders their versions.
local function rank(field) return tonumber(string.match(books[field] or '-1', '^%S+')) end

local own, own_tally = 'row:' .. write.replica, 'kept/tally/' .. write.replica
local facts = {writer = write.replica, now = now, fence_before = books.fence}
facts.rows, facts.released = {}, {}
facts.first = not books.fence and write.confirmed == 0
facts.was_forgotten = not books[own] and write.confirmed > 0
local lost = books[SERVER] ~= server and now >= write.intact_until
-- A row that has gone back to an older version shows a loss too, whatever the server's name is.
if books[own] and rank(own) < write.confirmed then lost = true end
if books[SERVER] ~= server then set(SERVER, server) end
-- A replica's first write is made before it has read the others' rules.
local format = write.format
if write.confirmed == 0 and (books.format or FORMAT) > format then format = books.format end
if books.format ~= format then set('format', format) end
if not lost and rank(own) >= write.version then
  return redis.error_reply('STALE a later write from this replica got here first')
end
if lost then
  -- This server's clock may be behind the last one's, so only a recovery's length carries over.
  if tonumber(books.recovering_until or 0) > now then
    set('recovering_until', digits(now + books.recovering_until - books.lost_at))
  end
  set('lost_at', digits(now))
end
-- The longest lease of any writer counts, since the first may have been on its way out.
if books.lost_at and books.lost_at + lifetime > tonumber(books.recovering_until or 0) then
  set('recovering_until', digits(books.lost_at + lifetime))
end
set('fence', digits(math.max((books.fence or 0) + 1, now)))
set(own, table.concat({digits(write.version), digits(now), digits(now + lifetime), ARGV[2]}, ' '))

local function remove(field)
  books[field] = nil
  removals[#removals + 1] = field
end
local others = 0
for field, value in pairs(books) do
  local kind = string.match(field, '^%a+:')
  if lost and field ~= own and (kind == 'row:' or kind == 'parcel:') then
    remove(field)
  elseif kind == 'row:' and tonumber(string.match(value, '^%d+ %d+ (%d+)')) <= now then
    local ends = tonumber(string.match(value, '^%d+ %d+ (%d+)'))
    if field ~= own then facts.last_row_ended = math.max(facts.last_row_ended or 0, ends) end
    remove(field)
  elseif kind == 'row:' then
    facts.rows[string.sub(field, 5)] = true
    if field ~= own then others = others + 1 end
  end
end

for field, value in pairs(write.parcels) do set(field, value) end
for _, field in ipairs(write.heard) do remove(field) end
for _, ranked in ipairs({write.overrides, write.documents}) do
  for field, value in pairs(ranked) do
    if tonumber(string.match(value, '^%S+')) > rank(field) then set(field, value) end
  end
end
for field, discarded in pairs(write.discards) do
  if rank(field) == discarded then remove(field) end
end
local committed = write.commit ~= '' and rank(write.round) <= write.after
if committed then set(write.round, write.commit) end

local reply = {digits(now), books.recovering_until or '0', books.fence, committed and 1 or 0, ''}
for field, value in pairs(books) do
  local kind, subject = string.match(field, '^(%a+:)([^:]*)')
  if field ~= own_tally then kind = kind or string.match(field, '^kept/') end
  if kind == 'parcel:' and not books['row:' .. subject] then
    remove(field)
  elseif kind == 'round:' and field ~= write.round then
    if others == 0 then remove(field) end
  elseif kind and field ~= own then
    if kind == 'parcel:' then facts.released[subject] = true end
    reply[#reply + 1] = field
    reply[#reply + 1] = value
  end
end
facts.lost, facts.fence, facts.recovering_until = lost, books.fence, tonumber(reply[2])
for name, handover in pairs(write.handovers) do
  local value, withdrawn = hand_over(books['unbooked/' .. name], handover, facts)
  set('unbooked/' .. name, value)
  if withdrawn then
    reply[#reply + 1] = 'withdrawn:' .. name
    reply[#reply + 1] = withdrawn
  end
end
for field in pairs(books) do
  if others == 0 and is_unbooked(field) and not write.handovers[string.sub(field, 10)] then
    remove(field)
  end
end
if write.resting then reply[5] = digest(books, own, now) end

-- The first write is the one that a full or read-only server refuses, so a refusal changes nothing.
-- Lua can unpack only a few thousand values at once.
for first = 1, #changes, 1000 do
  redis.call('HSET', KEYS[1], unpack(changes, first, math.min(first + 999, #changes)))
end
for _, field in ipairs(removals) do redis.call('HDEL', KEYS[1], field) end
if committed or (write.notify and others > 0) then
  -- The write has been made by now, and a notice that is lost costs only delay.
  redis.pcall('PUBLISH', write.channel, write.notice .. '\n' .. (committed and write.commit or ''))
end
return reply
