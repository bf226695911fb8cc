-- Reading bytes.

local WRAP = require("mbcf.numbers").WRAP
local fields = require("mbcf.fields").fields

---Thrown where a frame cannot be read any further.
---@class Stop
---@field mark "truncated"|"malformed"
---@field why string

---@param why string
local function malformed(why)
    error({ mark = "malformed", why = why })
end

---Every byte is read through one of these, which is why no frame can cause a Lua error.
---@class Reader
---@field tvb Tvb
---@field at integer The next offset in `tvb`
---@field limit integer Where the bytes should end. The capture may end sooner
local Reader = {}
Reader.__index = Reader

---@param tvb Tvb
---@param at integer
---@param limit integer
---@return Reader
local function reader(tvb, at, limit)
    return setmetatable({ tvb = tvb, at = at, limit = limit }, Reader)
end

---@param len integer At least 1
---@return TvbRange
function Reader:peek(len)
    if self.at + len > self.limit then
        malformed("a command is cut short")
    elseif self.at + len > self.tvb:len() then
        error({ mark = "truncated", why = "the frame ends before its length says" })
    end
    return self.tvb(self.at, len)
end

---@param len integer At least 1
---@return TvbRange
function Reader:take(len)
    local range = self:peek(len)
    self.at = self.at + len
    return range
end

---Shows the next field.
---@param tree TreeItem
---@param name string
---@param len integer
---@return TvbRange, TreeItem
function Reader:show(tree, name, len)
    local range = self:take(len)
    return range, tree:add_le(fields[name], range)
end

---Shows the next field, of 4 bytes unless `len` says fewer, and returns its value.
---@param tree TreeItem
---@param name string
---@param len? integer
---@param most? integer The largest value that is allowed
---@return integer
function Reader:uint(tree, name, len, most)
    local value = self:show(tree, name, len or 4):le_uint()
    if most and value > most then
        malformed("a field is out of range")
    end
    return value
end

---Shows the next `len` bytes, or as many of them as were captured.
---@param tree TreeItem
---@param name string
---@param len integer
---@return TvbRange?, TreeItem?
function Reader:bytes(tree, name, len)
    local captured = self.tvb:len() - self.at
    if len == 0 then
        return nil, nil
    elseif captured > 0 and captured < len and self.at + len <= self.limit then
        tree:add(fields[name], self.tvb(self.at, captured))
    end
    return self:show(tree, name, len)
end

---Shows a value that is worked out, and not read.
---@param tree TreeItem
---@param name string
---@param value any
local function derived(tree, name, value)
    tree:add(fields[name], value):set_generated()
end

---@param word integer
---@param mask integer
---@return boolean
local function is_set(word, mask)
    return bit.band(word, mask) ~= 0
end

---@param value UInt64
---@return string
local function hex(value)
    return "0x" .. value:tohex():match("^0*(.+)$")
end

---@type table<integer, integer>
local CRC_TABLE = {}
for byte = 0, 255 do
    local crc = byte
    for _ = 1, 8 do
        crc = bit.bxor(bit.rshift(crc, 1), is_set(crc, 1) and 0x82f63b78 or 0)
    end
    CRC_TABLE[byte] = crc
end

---@param bytes string
---@return integer
local function crc32c(bytes)
    local band, bxor, rshift, byte = bit.band, bit.bxor, bit.rshift, string.byte
    local crc = -1
    for i = 1, #bytes do
        crc = bxor(rshift(crc, 8), CRC_TABLE[band(bxor(crc, byte(bytes, i)), 0xff)])
    end
    return bit.bnot(crc) % WRAP
end

return { malformed = malformed, reader = reader, derived = derived, is_set = is_set, hex = hex, crc32c = crc32c }
