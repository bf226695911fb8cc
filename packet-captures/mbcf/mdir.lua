-- MDIR messages.

local numbers = require("mbcf.numbers")
local fields_module = require("mbcf.fields")
local fields, MDIR_FLAGS = fields_module.fields, fields_module.MDIR_FLAGS
local reader = require("mbcf.reader")
local malformed, hex = reader.malformed, reader.hex

---@param input Reader
---@param tree TreeItem
---@return string printable
local function mdir_name(input, tree)
    local kind = input:uint(tree, "mdir.kind", 1)
    if kind == numbers.U4 or kind == numbers.U8 then
        return hex(input:show(tree, "mdir.id", kind == numbers.U4 and 4 or 8):le_uint64())
    end
    local len = kind == numbers.STR and input:take(1):uint() or 0
    if len == 0 then
        malformed("an MDIR key is not valid")
    end
    local range = input:take(len)
    tree:add_packet_field(fields["mdir.name"], range, ENC_UTF_8)
    local escaped = range:raw():gsub('[%c"\\\128-\255]', function(byte)
        return ("\\x%02x"):format(byte:byte())
    end)
    return '"' .. escaped .. '"'
end

---@param input Reader
---@param tree TreeItem
local function mdir_since(input, tree)
    local range = input:take(8)
    local nanos, second = range:le_uint64(), UInt64.new(1000000000)
    tree:add(fields["mdir.since"], range, NSTime.new((nanos / second):tonumber(), (nanos % second):tonumber()))
end

---@param input Reader
---@param tree TreeItem
---@param name string
---@return boolean
local function mdir_bool(input, tree, name)
    return input:uint(tree, name, 1, 1) == 1
end

---@param input Reader
---@param tree TreeItem
---@return string
local function mdir_entry(input, tree)
    local name = mdir_name(input, tree)
    input:uint(tree, "mdir.node", 2)
    input:uint(tree, "mdir.task")
    local range, flags = input:show(tree, "mdir.flags", 2)
    for _, flag in ipairs(MDIR_FLAGS) do
        flags:add_le(fields["mdir.flags." .. flag.name:lower()], range)
    end
    mdir_since(input, tree)
    if mdir_bool(input, tree, "mdir.present") then
        input:uint(tree, "mdir.keeper")
        input:uint(tree, "mdir.key")
        input:show(tree, "mdir.addr", 8)
        input:uint(tree, "mdir.len", 4, numbers.MDIR_MAX_CONTENTS)
        input:show(tree, "mdir.seal", 8)
    end
    return name
end

---Shows the fields of an item, and returns what there is to say about it.
---@param input Reader
---@param tree TreeItem
---@param item string
---@return string?
local function mdir_item(input, tree, item)
    if item == "Claim" or item == "Vote" or item == "Find" or item == "Found" then
        input:show(tree, "mdir.ticket", 8)
    end
    if item == "Entry" then
        return mdir_entry(input, tree)
    elseif item == "Holds" or item == "Claim" then
        local name = mdir_name(input, tree)
        mdir_since(input, tree)
        return name
    elseif item == "Gone" or item == "Find" then
        return mdir_name(input, tree)
    elseif item == "Vote" then
        return mdir_bool(input, tree, "mdir.granted") and "granted" or "refused"
    elseif item == "Found" then
        return mdir_bool(input, tree, "mdir.present") and mdir_entry(input, tree) or "nothing"
    elseif item == "Members" then
        local first = input:uint(tree, "mdir.node", 2)
        local more = input:uint(tree, "mdir.more", 1)
        return more == 0 and ("%d"):format(first) or ("%d to %d"):format(first, first + more)
    elseif item == "Synced" then
        return mdir_bool(input, tree, "mdir.settled") and "settled" or nil
    elseif item == "Bequest" then
        local about = mdir_entry(input, tree)
        input:show(tree, "mdir.heir", 4)
        return about
    end
    return nil
end

local MOST_ITEMS_SUMMARISED = 3

---@param input Reader
---@param parent TreeItem
---@param summary Summary
local function mdir_message(input, parent, summary)
    local tree = parent:add(fields.mdir, input.tvb(input.at, input.limit - input.at))
    summary.name, summary.detail = "MDIR", ""
    if input:uint(tree, "mdir.version", 1) ~= numbers.MDIR_VERSION then
        malformed("the MDIR version is unknown")
    end
    input:show(tree, "mdir.src_epoch", 8)
    local greeting = input:show(tree, "mdir.dst_epoch", 8):le_uint64() == UInt64.new(0)
    local said = {}
    while input.at < input.limit do
        local start = input.at
        local code, branch = input:show(tree, "mdir.item", 1)
        local item = numbers.MDIR_ITEMS[code:uint()] or malformed("an MDIR item is unknown")
        local about = mdir_item(input, branch, item)
        table.insert(said, about and item .. " " .. about or item)
        branch:set_text(said[#said]):set_len(input.at - start)
    end
    local listed = math.min(#said, MOST_ITEMS_SUMMARISED)
    summary.detail = " " .. table.concat(said, ", ", 1, listed)
    if #said == 0 then
        summary.detail = greeting and " greeting" or " heartbeat"
    elseif #said > listed then
        summary.detail = summary.detail .. (" and %d more"):format(#said - listed)
    end
end

return { mdir_message = mdir_message }
