-- Counts for keys. key_memory.py does the same step for step, and explains the steps.
-- KEYS[1] is scratch space for the clock, and each further key belongs to one change.
-- ARGV[1] is the rules and the changes of key_codec.py, as JSON.
-- Gives the time, then for each change its wait and what is used under each rule. If the clock is
-- past a calendar's last reset, it gives only the time and takes nothing.
local VERSION, MOST_BYTES, NEVER, SLACK, LAST_TIME = 1, 124, -1, 1e-12, 9e12

local now = math.floor(read_clock() / 1000)
if GRAIN > 0 then redis.call('DEL', KEYS[1]) end

local request, rules = cjson.decode(ARGV[1]), {}
for i, words in ipairs(request[1]) do
  local rule = {id = words[1], limit = words[3], period = words[4]}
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
local function decode(value)
  assert(#value <= MOST_BYTES)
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
    logs[#logs + 1], at = log, at + 2 + 2 * size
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
  return cmsgpack.pack(words), last
end

-- Gives a log for each rule in order, and then those of quotas that this replica does not have.
local function read(key)
  local value, stored = redis.pcall('GET', key), {}
  if type(value) == 'string' then
    local sound, decoded = pcall(decode, value)
    if sound then stored = decoded end
  elseif value and not string.find(value.err, 'WRONGTYPE') then
    -- Only damage is passed over. Any other refusal must end the script.
    redis.call('GET', key)
  end
  local logs, places = {}, {}
  for i, rule in ipairs(rules) do logs[i], places[rule.id] = {id = rule.id}, i end
  for _, log in ipairs(stored) do
    if #log > 0 then logs[places[log.id] or #logs + 1] = log end
  end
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

local function take_off(log, i, amount)
  local held = log[i].amount
  if held > amount then log[i].amount = held - amount else table.remove(log, i) end
  return amount - held
end

local function refund(log, amount, ends)
  if not ends then
    while amount > 0 and #log > 0 do amount = take_off(log, #log, amount) end
  elseif ends > now then
    for i, entry in ipairs(log) do
      if entry.ends >= ends then
        if entry.ends == ends or entry.merged == 1 then take_off(log, i, amount) end
        return
      end
    end
  end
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

local function write(key, logs)
  local value, last = encode(logs)
  while #value > MOST_BYTES do
    shrink(logs)
    value, last = encode(logs)
  end
  if last == now then return redis.call('DEL', key) end
  redis.call('SET', key, value, 'PXAT', string.format('%.0f', last))
end

local reply = {now}
for n, change in ipairs(request[2]) do
  local amounts, force, undoes, check_only = unpack(change)
  local logs, wait, changed = read(KEYS[n + 1]), 0, false
  for i = 1, force and 0 or #rules do
    local own = wait_for(logs[i], amounts[i], rules[i].limit)
    wait = (own == NEVER or wait == NEVER) and NEVER or math.max(wait, own)
  end
  for i = 1, wait == 0 and not check_only and #rules or 0 do
    if amounts[i] > 0 then charge(logs[i], amounts[i], rules[i].ends) end
    if amounts[i] < 0 then refund(logs[i], -amounts[i], undoes[i]) end
    changed = changed or amounts[i] ~= 0
  end
  if changed then write(KEYS[n + 1], logs) end
  local words = {string.format('%.0f', wait)}
  for i = 1, #rules do words[i + 1] = string.format('%.17g', total(logs[i])) end
  reply[n + 1] = table.concat(words, ' ')
end
return reply
