-- Requests and replies.

local mbcf = require("mbcf.protocols").mbcf
local numbers = require("mbcf.numbers")
local fields_module = require("mbcf.fields")
local fields, FLAGS, experts = fields_module.fields, fields_module.FLAGS, fields_module.experts
local reader_module = require("mbcf.reader")
local malformed, reader, is_set = reader_module.malformed, reader_module.reader, reader_module.is_set
local hex = reader_module.hex
local guarded = require("mbcf.state").guarded
local mdir_message = require("mbcf.mdir").mdir_message

---@param input Reader
---@param tree TreeItem
---@param frame Frame
local function tasks(input, tree, frame)
    for _, side in ipairs({ "src", "dst" }) do
        local range, task = input:show(tree, side .. "_task", 4)
        if frame.version ~= numbers.GUIDE_VERSION then
            task:add_le(fields[side .. "_lane"], range)
            task:add_le(fields[side .. "_generation"], range)
            task:add_le(fields[side .. "_seat"], range)
        end
        frame[side .. "_task"] = range:le_uint()
        input:show(tree, frame.version == numbers.SEALED_VERSION and "encrypted" or side .. "_key", 4)
    end
end

---Shows the word of a request or reply, bit by bit.
---@param input Reader
---@param tree TreeItem
---@param version? integer
local function command_word(input, tree, version)
    local range, branch = input:show(tree, "word", 4)
    local word, set = range:le_uint(), {}
    branch:add_le(fields.command, range)
    for _, flag in ipairs(FLAGS) do
        local applies = (flag.version or version) == version
        if applies and is_set(word, flag.mask) then
            table.insert(set, flag.name)
        end
        if applies and (is_set(word, flag.mask) or not flag.rare) then
            branch:add_le(fields["flags." .. flag.name:lower()], range)
        end
    end
    branch:add_le(fields.level, range)
    branch:add_le(fields.reply, range)
    if #set > 0 then
        branch:append_text(" (" .. table.concat(set, ", ") .. ")")
    end
end

---Skips to the next multiple of `align` in the frame.
---@param input Reader
---@param frame Frame
---@param align integer
local function skip_padding(input, frame, align)
    local len = (frame.origin - input.at) % align
    if frame.version == numbers.GUIDE_VERSION then
        -- The guide does not say whether its length counts the last padding.
        len = math.min(len, input.limit - input.at)
    end
    if len > 0 then
        input:take(len)
    end
end

---@param frame Frame
---@return integer
local function data_alignment(frame)
    return frame.version == numbers.GUIDE_VERSION and mbcf.prefs.write8 and 8 or 4
end

---Shows a command's data, and an atomic's also as an integer.
---@param input Reader
---@param tree TreeItem
---@param size integer
---@param atomic boolean
---@return TvbRange? data, UInt64? value
local function data(input, tree, size, atomic)
    local range, branch = input:bytes(tree, "data", size)
    if range and branch and atomic and (size == 1 or size == 2 or size == 4 or size == 8) then
        branch:add_le(fields.value, range)
        return range, range:le_uint64()
    end
    return range, nil
end

---Shows the fields that come before a part's own, and returns `len`.
---@param input Reader
---@param shown Shown
---@param word integer
---@param width integer
---@return UInt64
local function request_fields(input, shown, word, width)
    local tree, summary, code = shown.tree, shown.summary, bit.band(word, numbers.CODE)
    local has, len = numbers.OPS[code].has, UInt64.new(0)
    if has.addr then
        summary.detail = " addr=" .. hex(input:show(tree, "addr", width):le_uint64())
    end
    if has.len then
        len = input:show(tree, "len", width):le_uint64()
        summary.detail = summary.detail .. " len=" .. tostring(len)
    end
    if has.xaddr then
        local range, branch = input:show(tree, "xaddr", width)
        local logic = code == numbers.LOGICAL and numbers.LOGIC[range:le_uint64():tonumber()]
        if logic then
            branch:add_le(fields.logic, range:range(0, 4))
            summary.detail = " " .. logic .. summary.detail
        end
    end
    if has.xdata then
        input:show(tree, "xdata", width)
    end
    if is_set(word, numbers.STAT) then
        input:show(tree, "stat_addr", width)
    end
    if has.dst_ctx then
        input:uint(tree, "dst_ctx")
    end
    return len
end

---@param input Reader
---@param frame Frame
---@param shown Shown
---@param word integer
local function request(input, frame, shown, word)
    local tree, summary, code = shown.tree, shown.summary, bit.band(word, numbers.CODE)
    local known, ours = numbers.OPS[code], frame.version == numbers.VERSION
    local width = ours and is_set(word, numbers.WIDE) and 8 or 4
    local len = request_fields(input, shown, word, width)
    local offset, size, track = UInt64.new(0), len, 0
    if ours and is_set(word, numbers.PART) then
        offset = input:show(tree, "offset", width):le_uint64()
        size, track = UInt64.new(input:uint(tree, "size", 3)), input:uint(tree, "track", 1)
        summary.detail = summary.detail .. (" part=%s+%s"):format(tostring(offset), tostring(size))
    end
    local is_long = known.has.long or (code == numbers.READ and is_set(word, numbers.DEFER))
    local most = is_long and numbers.MAX_DATA or numbers.MAX_PART
    if ours and (offset > len or size > len - offset or size:tonumber() > most or track >= numbers.TRACKS) then
        malformed("a part lies outside its operation")
    end
    shown.request = { code = code }
    if not known.has.data then
        return
    end

    skip_padding(input, frame, known.has.align and numbers.BLOCK_ALIGN or data_alignment(frame))
    local start = input.at
    local range, value = data(input, tree, size:tonumber(), known.atomic and size == len)
    summary.detail = summary.detail .. (value and " value=" .. tostring(value) or "")
    if range and ours and code == numbers.WTASKQ and frame.src_task == 0 and frame.dst_task == 0 then
        if size == len then
            guarded(frame, mdir_message, reader(input.tvb, start, input.at), tree, summary)
        else
            shown.request.piece = { offset = offset:tonumber(), bytes = range:bytes() }
            shown.ends_message = offset + size == len
        end
    end
    skip_padding(input, frame, data_alignment(frame))
end

---@param input Reader
---@param frame Frame
---@param shown Shown
---@param word integer
local function reply(input, frame, shown, word)
    local tree, summary, code = shown.tree, shown.summary, bit.band(word, numbers.CODE)
    if frame.version == numbers.GUIDE_VERSION then
        -- The guide gives no layout for replies.
        input:bytes(tree, "data", input.limit - input.at)
        return
    end
    local number = input:uint(tree, "number")
    local range, branch = input:show(tree, "status", 4)
    local status = range:le_int()
    if status < 0 then
        local fault = numbers.FAULTS[status] or ("fault %d"):format(status)
        summary.detail, summary.failed = " failed: " .. fault, true
        branch:add(fields.fault, range, fault)
        branch:add_proto_expert_info(experts.failed, "The request" .. summary.detail)
    elseif status == 0 then
        branch:append_text(" (more data follows)")
    else
        summary.detail = (" status=%d"):format(status)
    end
    local size = input:uint(tree, "size")
    local _, value = data(input, tree, size, numbers.OPS[code].atomic)
    if value then
        summary.detail = summary.detail .. " value=" .. tostring(value)
    elseif size > 0 then
        summary.detail = summary.detail .. (" size=%d"):format(size) .. (status == 0 and " (more follows)" or "")
    end
    skip_padding(input, frame, 4)
    shown.code, shown.number, shown.last = code, number, status ~= 0
end

---Opens the branch of the next command, and names it for the Info column.
---@param input Reader
---@param frame Frame
---@param name string
---@return TreeItem, Summary
local function open_command(input, frame, name)
    local summary = { name = name, detail = "" }
    table.insert(frame.summaries, summary)
    return frame.tree:add(input:peek(4), name), summary
end

---Shows a word that is only a code.
---@param input Reader
---@param tree TreeItem
local function bare_word(input, tree)
    local range, branch = input:show(tree, "word", 4)
    branch:add_le(fields.command, range)
end

---@param input Reader
---@param frame Frame
local function switch(input, frame)
    local start, lane = input.at, bit.rshift(frame.src_task, 24)
    local tree = frame.tree:add(input:peek(4), "SWITCH to other tasks")
    bare_word(input, tree)
    tasks(input, tree, frame)
    tree:set_len(input.at - start)
    if bit.rshift(frame.src_task, 24) ~= lane then
        malformed("a command is from another lane than its frame")
    end
end

---@param input Reader
---@param frame Frame
local function command(input, frame)
    if frame.version == numbers.VERSION and input:peek(4):le_uint() == numbers.SWITCH then
        switch(input, frame)
    end
    local start, word = input.at, input:peek(4):le_uint()
    local known = numbers.OPS[bit.band(word, numbers.CODE)]
    if not known then
        input:show(frame.tree, "word", 4)
        malformed("a command code is unknown")
    end
    local name = known.name .. (is_set(word, numbers.STAT) and "_STAT" or "")
        .. (is_set(word, numbers.REPLY) and " reply" or "")
    local tree, summary = open_command(input, frame, name)
    local shown = { tree = tree, summary = summary }
    command_word(input, tree, frame.version)
    if is_set(word, numbers.REPLY) then
        reply(input, frame, shown, word)
    else
        request(input, frame, shown, word)
    end
    tree:set_text(summary.name .. summary.detail):set_len(input.at - start)
    table.insert(frame.shown, shown)
end

return { tasks = tasks, open_command = open_command, bare_word = bare_word, command = command }
