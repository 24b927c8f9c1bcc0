// Every change to a batch is one script that checks the state it expects, so it may be repeated, raced or cut off.
// Unless it says otherwise, a script's KEYS are the batch's record, its lines, its pending set, and the open batches.

import { PUBLISH_FILE, RELEASE_CHUNKS } from "./file-store.ts";
import { ADD_TO_INDEX } from "./listing.ts";

/**
 * Further KEYS: the input's record, readers and chunks, and the index of batches.
 * ARGV: id, most open batches, seconds to keep the input, the prefix of records, then fields and values.
 */
export const CREATE = `${ADD_TO_INDEX}
if redis.call("EXISTS", KEYS[5]) == 0 then return "no-file" end
if redis.call("SCARD", KEYS[4]) >= tonumber(ARGV[2]) then return "full" end
redis.call("HSET", KEYS[1], unpack(ARGV, 5))
redis.call("SADD", KEYS[4], ARGV[1])
redis.call("SADD", KEYS[6], ARGV[1])
if redis.call("TTL", KEYS[7]) < tonumber(ARGV[3]) then redis.call("EXPIRE", KEYS[7], ARGV[3]) end
addToIndex(KEYS[8], ARGV[4], ARGV[1])
return "created"`;

/** ARGV: id, the index of the first entry, then the entries. */
export const ADD_LINES = `
if redis.call("SISMEMBER", KEYS[4], ARGV[1]) == 0 or redis.call("HEXISTS", KEYS[1], "total") == 1 then return 0 end
for at = 3, #ARGV do
  local index = ARGV[2] + at - 3
  if redis.call("HSETNX", KEYS[2], index, ARGV[at]) == 1 and string.sub(ARGV[at], 1, 1) == "?" then
    redis.call("ZADD", KEYS[3], index, index)
  end
end
return 1`;

/** Further KEYS: the input's record, readers and chunks. ARGV: id, the number of lines, the time. */
export const START = `${RELEASE_CHUNKS}
if redis.call("HEXISTS", KEYS[1], "total") == 1 then return 1 end
if redis.call("HLEN", KEYS[2]) ~= tonumber(ARGV[2]) then return 0 end
local pending = redis.call("ZCARD", KEYS[3])
redis.call("HSET", KEYS[1], "total", ARGV[2], "failed", ARGV[2] - pending)
if redis.call("HGET", KEYS[1], "status") == "validating" then
  redis.call("HSET", KEYS[1], "status", "in_progress", "in_progress_at", ARGV[3])
  if pending == 0 then redis.call("HSET", KEYS[1], "status", "finalizing", "finalizing_at", ARGV[3]) end
end
redis.call("SREM", KEYS[6], ARGV[1])
releaseChunks(KEYS[5], KEYS[6], KEYS[7])
return 1`;

/** ARGV: index. */
export const READ_PENDING = `
if redis.call("HGET", KEYS[1], "status") ~= "in_progress" or not redis.call("ZSCORE", KEYS[3], ARGV[1]) then return {} end
return { redis.call("HGET", KEYS[1], "endpoint"), redis.call("HGET", KEYS[2], ARGV[1]) }`;

/**
 * Only a pending line takes a result, so the first one stands however often the line was run. Gives 1 for the last line.
 * ARGV: index, entry, the time, then counters and what to add to them.
 */
export const RECORD = `
if redis.call("HGET", KEYS[1], "status") ~= "in_progress" or redis.call("ZREM", KEYS[3], ARGV[1]) == 0 then return 0 end
redis.call("HSET", KEYS[2], ARGV[1], ARGV[2])
for at = 4, #ARGV, 2 do redis.call("HINCRBY", KEYS[1], ARGV[at], ARGV[at + 1]) end
if redis.call("EXISTS", KEYS[3]) == 1 then return 0 end
redis.call("HSET", KEYS[1], "status", "finalizing", "finalizing_at", ARGV[3])
return 1`;

/** ARGV: the new status, the time, then the statuses that it may follow. */
export const MOVE = `
local status = redis.call("HGET", KEYS[1], "status")
for at = 3, #ARGV do
  if status == ARGV[at] then return redis.call("HSET", KEYS[1], "status", ARGV[1], ARGV[1] .. "_at", ARGV[2]) end
end
return 0`;

/** ARGV: the first index, the most entries, and the bytes after which to stop. */
export const READ_LINES = `
local entries, bytes = {}, 0
while #entries < tonumber(ARGV[2]) and bytes < tonumber(ARGV[3]) do
  local entry = redis.call("HGET", KEYS[2], ARGV[1] + #entries)
  if not entry then break end
  entries[#entries + 1] = entry
  bytes = bytes + #entry
end
return entries`;

/**
 * Publishes a batch's files and gives it its last status. Further KEYS: the input's record, readers and chunks, and the
 * index of files. ARGV: id, the status and count of completed lines that the files were written under, seconds to keep
 * the batch, the prefixes of file records and of chunks, two file records or empty strings, then fields and values.
 */
export const END = `${PUBLISH_FILE}${RELEASE_CHUNKS}
local state = redis.call("HMGET", KEYS[1], "status", "completed")
if state[1] ~= ARGV[2] or (state[2] or "0") ~= ARGV[3] then return 0 end
for at = 7, 8 do
  if ARGV[at] ~= "" and not isWhole(ARGV[6], ARGV[at]) then return 0 end
end
redis.call("UNLINK", KEYS[2], KEYS[3])
for at = 7, 8 do
  if ARGV[at] ~= "" then publishFile(KEYS[8], ARGV[5], ARGV[6], ARGV[at]) end
end
redis.call("HSET", KEYS[1], unpack(ARGV, 9))
redis.call("EXPIRE", KEYS[1], ARGV[4])
redis.call("SREM", KEYS[4], ARGV[1])
redis.call("SREM", KEYS[6], ARGV[1])
releaseChunks(KEYS[5], KEYS[6], KEYS[7])
return 1`;

/** ARGV: the prefix of the batch's jobs, the first index to look at, and how many lines. Gives the last, then those with no job. */
export const FIND_UNQUEUED = `
local indices = redis.call("ZRANGEBYSCORE", KEYS[3], ARGV[2], "+inf", "LIMIT", 0, ARGV[3])
local found = { indices[#indices] }
for _, index in ipairs(indices) do
  if redis.call("EXISTS", ARGV[1] .. index) == 0 then found[#found + 1] = index end
end
return found`;

/**
 * Gives the count of pending lines, then the open batches that need a step. Lines are queued and taken in order, so
 * one that has lost its job sooner or later becomes the first. KEYS: the open batches.
 * ARGV: the time, the prefixes of records, of pending sets and of the lines' jobs, and "1" if those are running low.
 */
export const SURVEY = `
local survey = { 0 }
for _, id in ipairs(redis.call("SMEMBERS", KEYS[1])) do
  local status, expiry = unpack(redis.call("HMGET", ARGV[2] .. id, "status", "expires_at"))
  local function lacksJob(rank)
    local index = redis.call("ZRANGE", ARGV[3] .. id, rank, rank)[1]
    return index and redis.call("EXISTS", ARGV[4] .. id .. "-" .. index) == 0
  end
  if not status then
    redis.call("SREM", KEYS[1], id)
  elseif status ~= "in_progress" or tonumber(expiry) <= tonumber(ARGV[1]) then
    survey[#survey + 1] = id
  else
    survey[1] = survey[1] + redis.call("ZCARD", ARGV[3] .. id)
    if lacksJob(0) or (ARGV[5] == "1" and lacksJob(-1)) then survey[#survey + 1] = id end
  end
end
return survey`;
