-- Counts for keys. key_memory.py does the same step for step, and explains the steps.
-- KEYS[1] is scratch space for the clock. Each change has two more: its counts, and their shares.
-- ARGV[1] is the rules, the changes and the deadline of key_codec.py, as JSON.
-- Gives the time, then for each change its wait, the rule with that wait, and what is used under each
-- rule. For a correction, what was used before follows. If the clock is past a calendar's last
-- reset, it gives only the time and takes nothing.
local VERSION, MOST_BYTES, MOST_SHARED_BYTES = 1, 124, 1020
local NEVER, LATE, NOBODY, SLACK, LAST_TIME = -1, -2, 0, 1e-12, 9e12
local now = math.floor(read_clock() / 1000)
if GRAIN > 0 then redis.call('DEL', KEYS[1]) end

local request, rules = cjson.decode(ARGV[1]), {}
for i, words in ipairs(request[1]) do
  local rule = {id = words[1], limit = words[3], period = words[4], aliases = words[6]}
  if #words[5] == 0 then rule.ends = now + rule.period + 1 end
  for _, reset in ipairs(words[5]) do
    if reset > now and not rule.ends then rule.ends = reset end
  end
  if not rule.ends then return {now} end
  rules[i] = rule
end

local function add(a, b)
  local sum = a + b
  if sum - a < b or sum - b < a then return sum + sum * 2 ^ -52 end
  return sum
end

local function total(log)
  local sum = 0
  for i = #log, 1, -1 do sum = add(sum, log[i].amount) end
  return sum
end

local function is_whole(number) return number >= 0 and number % 1 == 0 end

-- Raises an error for a value that this script cannot have written.
local function decode(value, most_bytes)
  assert(#value <= most_bytes)
  local words, logs, at = cmsgpack.unpack(value), {}, 3
  assert(words[1] == VERSION and is_whole(words[2]))
  while at <= #words do
    local log, ends, size = {id = words[at]}, words[2], words[at + 1]
    assert(is_whole(log.id) and is_whole(size))
    for i = at + 2, at + 2 * size, 2 do
      local step, amount = words[i], words[i + 1]
      ends = ends + math.floor(step / 2)
      assert(is_whole(step) and ends < LAST_TIME and amount > 0 and amount < 1e100)
      if ends > now then log[#log + 1] = {ends = ends, amount = amount, merged = step % 2} end
    end
    if size == 0 then logs.owner = log.id end
    if #log > 0 then logs[#logs + 1] = log end
    at = at + 2 + 2 * size
  end
  return logs
end

-- Gives the value, and the time at which nothing in it counts any more.
local function encode(logs)
  local words, size, last = {VERSION, now}, 2, now
  for _, log in ipairs(logs) do
    if #log > 0 then
      local before = now
      words[size + 1], words[size + 2], size = log.id, #log, size + 2
      for i = 1, #log do
        local entry = log[i]
        words[size + 1], words[size + 2] = (entry.ends - before) * 2 + entry.merged, entry.amount
        before, size = entry.ends, size + 2
      end
      last = math.max(last, before)
    end
  end
  if logs.owner then words[size + 1], words[size + 2] = logs.owner, 0 end
  return cmsgpack.pack(words), last
end

local function load(key, most_bytes)
  local value = redis.pcall('GET', key)
  if type(value) == 'string' then
    local sound, decoded = pcall(decode, value, most_bytes)
    if sound then return decoded end
  elseif value and not string.find(value.err, 'WRONGTYPE') then
    -- Only damage is passed over. Any other refusal must end the script.
    redis.call('GET', key)
  end
  return {}
end

local places = {}
for i, rule in ipairs(rules) do
  places[rule.id] = i
  for _, alias in ipairs(rule.aliases) do places[alias] = i end
end

-- Gives a log for each rule in order, and then those of quotas that this replica does not have.
local function read(key, owner)
  local stored, logs = load(key, MOST_BYTES), {}
  for i, rule in ipairs(rules) do logs[i] = {id = rule.id} end
  for _, log in ipairs(stored) do
    local place = places[log.id]
    if place and #logs[place] == 0 then log.id = rules[place].id else place = #logs + 1 end
    logs[place] = log
  end
  logs.owner = #stored == 0 and owner or stored.owner
  return logs
end

local function wait_for(log, amount, limit)
  if amount > limit then return NEVER end
  local used = 0
  for i = #log, 1, -1 do
    used = add(used, log[i].amount)
    local slack = (amount % 1 > 0 or used % 1 > 0) and limit * SLACK or 0
    if add(used, amount) > limit + slack then return log[i].ends - now end
  end
  return 0
end

local function charge(log, amount, ends)
  local last = log[#log]
  if last and last.ends >= ends then
    last.amount = add(last.amount, amount)
    if last.ends > ends then last.merged = 1 end
  else
    log[#log + 1] = {ends = ends, amount = amount, merged = 0}
  end
end

local function refund(log, amount, ends, only_one)
  local pieces = {}
  for i = ends > now and #log or 0, 1, -1 do
    local entry = log[i]
    local may_hold = entry.merged == 1 and (i == 1 or log[i - 1].ends < ends)
    if amount > 0 and (entry.ends <= ends or may_hold) then
      if only_one and entry.ends < ends then break end
      local piece = math.min(amount, entry.amount)
      if piece < entry.amount then entry.amount = entry.amount - piece else table.remove(log, i) end
      amount, pieces[#pieces + 1] = amount - piece, {entry.ends, piece}
    end
  end
  return pieces
end

local function shrink(logs)
  local least, chosen, place
  for n, log in ipairs(logs) do
    if #log > 1 then
      local rule = rules[n]
      local scale = rule and rule.limit * rule.period or total(log) * (log[#log].ends - now)
      local first = log[1].merged == 1 and now or log[1].ends
      for i = 1, #log - 1 do
        local span = log[i + 1].ends - (i > 1 and log[i - 1].ends or first)
        local cost = (log[i].amount + log[i + 1].amount) * span / scale
        if not least or cost < least then least, chosen, place = cost, log, i end
      end
    end
  end
  if not chosen then return table.remove(logs) end
  local earlier = table.remove(chosen, place)
  chosen[place].amount, chosen[place].merged = add(earlier.amount, chosen[place].amount), 1
end

local function forget_one(logs)
  local longest
  for _, log in ipairs(logs) do
    if #log > 0 and (not longest or #log > #longest) then longest = log end
  end
  table.remove(longest, 1)
end

local function write(key, logs, most_bytes, make_room)
  local value, last = encode(logs)
  while #value > most_bytes do
    make_room(logs)
    value, last = encode(logs)
  end
  if last == now then return redis.call('DEL', key) end
  redis.call('SET', key, value, 'PXAT', string.format('%.0f', last))
end

local function share_of(shares, owner, rule)
  local id = (owner + rule.id) % 2 ^ 32
  for _, log in ipairs(shares) do
    if log.id == id then return log end
  end
  shares[#shares + 1] = {id = id}
  return shares[#shares]
end

local function read_shares(key, logs)
  local shares = logs.owner and {} or load(key, MOST_SHARED_BYTES)
  if #shares > 0 then return shares end
  for i, rule in ipairs(rules) do
    local share = share_of(shares, logs.owner or NOBODY, rule)
    for n, entry in ipairs(logs[i]) do
      share[n] = {ends = entry.ends, amount = entry.amount, merged = entry.merged}
    end
  end
  logs.owner = nil
  return shares
end

local function apply(key, shares_key, logs, amounts, undoes, owner)
  local shares = logs.owner ~= owner and read_shares(shares_key, logs)
  for i, rule in ipairs(rules) do
    local own = shares and share_of(shares, owner, rule) or logs[i]
    if amounts[i] > 0 then
      charge(own, amounts[i], rule.ends)
      if shares then charge(logs[i], amounts[i], rule.ends) end
    elseif amounts[i] < 0 then
      local rest = -amounts[i]
      for _, log in ipairs({own, shares and share_of(shares, NOBODY, rule) or nil}) do
        for _, piece in ipairs(refund(log, rest, undoes[i] or LAST_TIME)) do
          if shares then refund(logs[i], piece[2], piece[1], true) end
          rest = rest - piece[2]
        end
      end
    end
  end
  write(key, logs, MOST_BYTES, shrink)
  if shares then write(shares_key, shares, MOST_SHARED_BYTES, forget_one) end
end

local function totals(logs)
  local words = {}
  for i = 1, #rules do words[i] = string.format('%.17g', total(logs[i])) end
  return table.concat(words, ' ')
end

local reply = {now}
for n, change in ipairs(request[2]) do
  local amounts, force, undoes, check_only, owner = unpack(change)
  local logs, wait, refuser, changes = read(KEYS[2 * n], owner), 0, 0, false
  for i = 1, #rules do
    local own = force and 0 or wait_for(logs[i], amounts[i], rules[i].limit)
    if wait ~= NEVER and (own == NEVER or own > wait) then wait, refuser = own, i - 1 end
    changes = changes or amounts[i] ~= 0
  end
  if now > request[3] and not force then wait = LATE end
  local before = force and ' ' .. totals(logs) or ''
  if wait == 0 and changes and not check_only then
    apply(KEYS[2 * n], KEYS[2 * n + 1], logs, amounts, undoes, owner)
  end
  reply[n + 1] = string.format('%.0f %d %s%s', wait, refuser, totals(logs), before)
end
return reply
