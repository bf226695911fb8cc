-- Control messages.

local numbers = require("mbcf.numbers")
local fields = require("mbcf.fields").fields
local reader = require("mbcf.reader")
local malformed, derived = reader.malformed, reader.derived
local commands = require("mbcf.commands")
local open_command, bare_word = commands.open_command, commands.bare_word

---@param input Reader
---@param tree TreeItem
---@return string
local function capacity(input, tree)
    local max_frame = input:uint(tree, "max_frame")
    return (" max_frame=%d window=%d"):format(max_frame, input:uint(tree, "window"))
end

---@param input Reader
---@param tree TreeItem
---@return string
local function about_node(input, tree)
    return (" node=%d"):format(input:uint(tree, "about_node", 4, numbers.MAX_NODE))
end

---@return string
local function no_fields()
    return ""
end

---The first release has no such field, or zeros in its place.
---@param input Reader
---@param tree TreeItem
local function features(input, tree)
    if input.at + 4 <= input.limit and input:peek(4):le_uint() ~= 0 then
        input:uint(tree, "features")
    end
end

---@param input Reader
---@param tree TreeItem
---@return string
local function stream_number(input, tree)
    return (" number=%d"):format(input:uint(tree, "stream.number"))
end

local IPV4_MAPPED = ("\0"):rep(10) .. "\255\255"

---Each shows its message's fields, and returns what there is to say about it.
---@type table<string, fun(input: Reader, tree: TreeItem, frame: Frame): string>
local CONTROLS = {
    ACK = function(input, tree)
        while input.at < input.limit do
            input:uint(tree, "more_sack")
        end
        return ""
    end,
    OPEN = function(input, tree, frame)
        local detail = about_node(input, tree) .. capacity(input, tree)
        local size = input.limit - frame.origin + numbers.TRAILER
        features(input, tree)
        derived(tree, "probe_size", size)
        return detail .. (" size=%d"):format(size)
    end,
    ACCEPT = function(input, tree)
        local detail = capacity(input, tree) .. (" size=%d"):format(input:uint(tree, "probe_size"))
        features(input, tree)
        return detail
    end,
    STREAM_ASK = stream_number,
    STREAM_ANSWER = function(input, tree, frame)
        local detail, state = stream_number(input, tree), input:uint(tree, "stream.state")
        detail = detail .. " " .. (numbers.STREAM_STATES[state] or "refused")
        if state ~= 0 then
            return detail
        end
        frame.cookie = input:show(tree, "stream.cookie", numbers.COOKIE):raw()
        tree:add(fields.ipv6, input:take(16))
        tree:add(fields.ipv4, input:take(4))
        tree:add(fields.secret, input:take(4))
        detail = detail .. (" port=%d"):format(input:uint(tree, "port", 2))
        input:take(2)
        return detail
    end,
    FRAGMENT = function(input, tree)
        input:uint(tree, "fragment.seq")
        local offset = input:uint(tree, "fragment.offset")
        input:uint(tree, "fragment.ends_burst")
        local len = input.limit - input.at
        input:bytes(tree, "data", len)
        return (" part=%d+%d"):format(offset, len)
    end,
    FRAGMENT_ACK = function(input, tree)
        input:uint(tree, "fragment.seq")
        return (" len=%d"):format(input:uint(tree, "fragment.len"))
    end,
    RESET = no_fields,
    PROVE = no_fields,
    PROOF = no_fields,
    ANNOUNCE = function(input, tree)
        input:uint(tree, "boot")
        local answer = input:uint(tree, "answers") ~= 0 and " answer" or ""
        local uptime, known = input:uint(tree, "uptime"), input:uint(tree, "known")
        if input.at < input.limit then
            input:uint(tree, "joined")
        end
        return answer .. (" uptime=%dms known=%d"):format(uptime, known)
    end,
    REFER_MAC = function(input, tree)
        local detail = about_node(input, tree)
        input:uint(tree, "rail", 4, numbers.RAILS - 1)
        tree:add(fields.mac, input:take(6))
        return detail
    end,
    SEEK = function(input, tree)
        local detail = about_node(input, tree)
        return detail .. (" holder=%x"):format(input:uint(tree, "holder"))
    end,
    HERE = function(input, tree)
        local holder = input:uint(tree, "holder")
        local presence = numbers.PRESENCES[input:uint(tree, "presence", 4, #numbers.PRESENCES)]
        return (" holder=%x %s port=%d"):format(holder, presence, input:uint(tree, "port", 4, numbers.MAX_PORT))
    end,
    REFER = function(input, tree)
        local detail, range = about_node(input, tree), input:take(16)
        local address
        if range:range(0, #IPV4_MAPPED):raw() == IPV4_MAPPED then
            tree:add(fields.ipv4, range:range(#IPV4_MAPPED, 4))
            address = tostring(range:range(#IPV4_MAPPED, 4):ipv4())
        else
            tree:add(fields.ipv6, range)
            address = "[" .. tostring(range:ipv6()) .. "]"
        end
        return detail .. (" at %s:%d"):format(address, input:uint(tree, "port", 4, numbers.MAX_PORT))
    end,
}

---@param input Reader
---@param frame Frame
---@param word integer
local function control(input, frame, word)
    local start, name = input.at, numbers.COMMANDS[word]
    if not name then
        input:show(frame.tree, "word", 4)
        malformed("a command code is unknown")
    end
    local tree, summary = open_command(input, frame, name)
    bare_word(input, tree)
    summary.detail = CONTROLS[name](input, tree, frame)
    input:bytes(tree, "padding", input.limit - input.at)
    tree:set_text(name .. summary.detail):set_len(input.at - start)
end

return { control = control }
