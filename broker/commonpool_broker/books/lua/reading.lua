-- A pool's books have a later format while it has rules that an earlier release would go around.
local function is_known(format) return format == FORMAT or format == '2' or format == '3' end
local function digits(number) return string.format('%.0f', number) end

local function is_unbooked(field) return string.sub(field, 1, 9) == 'unbooked/' end

local function read_books()
  local books, stored = {}, redis.call('HGETALL', KEYS[1])
  for i = 1, #stored, 2 do books[stored[i]] = stored[i + 1] end
  return books
end

-- Stands for all that a replica at rest depends on, which leaves out its own row, the fence, the
-- unbooked buckets and the times of other rows. It is empty if another row is half expired, since
-- its replica may be dead.
local function digest(books, own, now)
  local fields = {}
  for field in pairs(books) do
    if field ~= own and field ~= 'fence' and not is_unbooked(field) then
      fields[#fields + 1] = field
    end
  end
  table.sort(fields)
  local parts = {}
  for i, field in ipairs(fields) do
    local value = books[field]
    if string.sub(field, 1, 4) == 'row:' then
      local written, ends, rest = string.match(value, '^%d+ (%d+) (%d+) ()')
      if now - written >= ends - now then return '' end
      value = string.sub(value, rest)
    end
    parts[i] = field .. ' ' .. #value .. ' ' .. value
  end
  return redis.sha1hex(table.concat(parts))
end
