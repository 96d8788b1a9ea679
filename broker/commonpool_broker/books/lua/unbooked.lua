-- The bucket for the part of a rate that no row has booked. unbooked.py is its twin, and explains it.
-- Its field has: fence, time, unbooked rate, permits, savings; then for each replica its name, its
-- booked rate, and the part of that which nobody else can have used.
local function read_unbooked(text)
  local words, bucket = {}, {booked = {}, safe = {}}
  for word in string.gmatch(text or '', '%S+') do words[#words + 1] = word end
  if #words < 5 or #words % 3 ~= 2 then return nil end
  for _, word in ipairs(words) do
    if not (math.abs(tonumber(word) or math.huge) < math.huge) then return nil end
  end
  bucket.fence, bucket.at = words[1], tonumber(words[2])
  bucket.rate, bucket.permits, bucket.savings = words[3] + 0, words[4] + 0, words[5] + 0
  for i = 6, #words, 3 do
    bucket.booked[words[i]], bucket.safe[words[i]] = words[i + 1] + 0, words[i + 2] + 0
  end
  return bucket
end

local function exact(number) return string.format('%.17g', number) end

-- Gives the field's new value, and what the writer withdraws if that is anything.
local function hand_over(text, handover, facts)
  local capacity, target, burst, most_saved, kept, booked, permits, savings, keeps_savings =
    unpack(handover)
  local own, now, bucket = facts.writer, facts.now, read_unbooked(text)
  local recovering = now < facts.recovering_until
  if not bucket or facts.lost or bucket.fence ~= facts.fence_before then
    bucket = {at = now, rate = 0, permits = 0, savings = 0, booked = {}, safe = {}}
    if facts.first then bucket.permits, bucket.savings = target * burst, most_saved end
  elseif recovering and facts.was_forgotten then
    bucket.permits, bucket.savings = 0, 0
  end
  local others = 0
  for replica in pairs(facts.rows) do
    if replica ~= own then others = others + (bucket.booked[replica] or math.huge) end
  end
  if not next(facts.released) and others < math.huge then
    booked = math.max(kept, math.min(booked, capacity - others))
  end
  local function earn(rate, since, till)
    local seconds = (till - math.max(since, bucket.at, facts.recovering_until)) / 1e6
    if seconds <= 0 then return end
    local total, top = bucket.permits + rate * seconds, math.max(rate * burst, bucket.permits)
    bucket.permits = math.min(total, top)
    bucket.savings = math.max(bucket.savings, math.min(bucket.savings + total - top, most_saved))
  end
  local ended = facts.last_row_ended or now
  earn(math.min(bucket.rate, target), bucket.at, ended)
  earn(math.max(target - others - (bucket.booked[own] or 0), 0), ended, now)

  local before, after = math.max(target - others - kept, 0), math.max(target - others - booked, 0)
  local trusted = bucket.safe[own] and not recovering
  local room = trusted and math.max(bucket.safe[own] - kept, 0) * burst or 0
  bucket.permits = math.min(bucket.permits + math.min(permits, room), before * burst)
  if trusted and savings > 0 and not facts.released[own] then
    bucket.savings = math.max(bucket.savings, math.min(bucket.savings + savings, most_saved))
  end
  local taken, saved = 0, 0
  if not recovering then
    if bucket.permits > 0 then taken = bucket.permits * (1 - after / before) end
    if keeps_savings then taken, saved = taken + math.min(bucket.permits, 0), bucket.savings end
  end
  local left = math.min(bucket.permits - taken, after * burst)

  local words = {facts.fence, digits(now), exact(after), exact(left), exact(bucket.savings - saved)}
  local unseen = facts.was_forgotten and not recovering and 0 or kept
  bucket.booked[own] = booked
  bucket.safe[own] = booked - math.max(kept - (bucket.safe[own] or unseen), 0)
  for replica in pairs(facts.rows) do
    if bucket.booked[replica] then
      local books, safe = bucket.booked[replica], bucket.safe[replica]
      if facts.released[replica] then
        safe = math.min(safe, math.max(books - math.max(others + booked - capacity, 0), 0))
      end
      words[#words + 1] = table.concat({replica, exact(books), exact(safe)}, ' ')
    end
  end
  local withdrawn = table.concat({exact(before - after), exact(taken), exact(saved)}, ' ')
  return table.concat(words, ' '), (taken ~= 0 or saved ~= 0) and withdrawn
end
