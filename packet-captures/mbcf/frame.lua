-- Frames.

local mbcf = require("mbcf.protocols").mbcf
local numbers = require("mbcf.numbers")
local fields_module = require("mbcf.fields")
local fields, experts = fields_module.fields, fields_module.experts
local reader_module = require("mbcf.reader")
local malformed, reader, derived = reader_module.malformed, reader_module.reader, reader_module.derived
local is_set, crc32c = reader_module.is_set, reader_module.crc32c
local flow_module = require("mbcf.flow")
local offers, flow_between = flow_module.offers, flow_module.flow_between
local state = require("mbcf.state")
local new_frame, mark, guarded = state.new_frame, state.mark, state.guarded
local mdir_message = require("mbcf.mdir").mdir_message
local commands = require("mbcf.commands")
local tasks, open_command, bare_word = commands.tasks, commands.open_command, commands.bare_word
local command = commands.command
local control = require("mbcf.control").control

---Shows the guide's header, and sets the reader's limit to the end of the commands.
---@param input Reader
---@param frame Frame
local function header(input, frame)
    local tree = frame.tree
    if frame.origin >= 0 then
        input:bytes(tree, "link_header", numbers.LENGTH_AT)
    end
    local size = numbers.COUNTED_FROM + input:uint(tree, "length", 2)
    frame.node = input:uint(tree, "node")
    frame.version = input:uint(tree, "version", 1)
    local ours = frame.version == numbers.VERSION or frame.version == numbers.SEALED_VERSION
    local after = (ours and numbers.TRAILER or 0) + (frame.version == numbers.SEALED_VERSION and numbers.SEAL or 0)
    if not ours and frame.version ~= numbers.GUIDE_VERSION then
        malformed("the version is unknown")
    end
    frame.seq_low = input:uint(tree, ours and "seq_low" or "seq", 1)
    input:uint(tree, "ack_now", 1)
    frame.ack_low = input:uint(tree, ours and "ack_low" or "ack", 1)
    tasks(input, tree, frame)
    if size <= numbers.BODY or (ours and (size + after > numbers.MAX_FRAME or size % 4 ~= 0)) then
        malformed("the length field is impossible")
    elseif ours and frame.node > numbers.MAX_NODE then
        malformed("a field is out of range")
    end
    input.limit = frame.origin + size
    frame.stop = input.limit + after
end

---@param input Reader
---@param frame Frame
local function body(input, frame)
    if frame.version == numbers.SEALED_VERSION then
        frame.kind = "sealed"
        table.insert(frame.summaries, { name = "Sealed", detail = (" len=%d"):format(input.limit - input.at) })
        input:bytes(frame.tree, "encrypted", input.limit - input.at)
        return
    end
    local word, ours = input:peek(4):le_uint(), frame.version == numbers.VERSION
    if ours and word >= numbers.FIRST_CONTROL and word <= numbers.LAST_CONTROL then
        frame.kind = word == numbers.ACK and "ack" or "control"
        return control(input, frame, word)
    end
    frame.kind = is_set(word, numbers.NO_FLOW_CONTROL) and "unsequenced" or "sequenced"
    if ours and word == numbers.EMPTY and input.at + 4 == input.limit then
        return bare_word(input, (open_command(input, frame, "EMPTY")))
    end
    while input.at < input.limit do
        command(input, frame)
    end
end

---Shows `seq` or `ack`, whose low byte is in the header.
---@param input Reader
---@param tree TreeItem
---@param name string
---@param low integer
---@return integer
local function split_number(input, tree, name, low)
    local range = input:take(4)
    local number = range:le_uint() % 0x1000000 * 0x100 + low
    tree:add(fields[name], range, number)
    return number
end

---Shows what a sealed frame has in place of a CRC.
---@param input Reader
---@param tree TreeItem
---@param frame Frame
local function seal(input, tree, frame)
    local secret = input:take(4)
    tree:add(fields.secret, secret)
    frame.numbers = ("secret=%08x"):format(secret:uint())
    for _, name in ipairs({ "src_life", "dst_life", "count" }) do
        input:show(tree, name, 8)
    end
    input:show(tree, "tag", numbers.TAG)
end

---@param input Reader
---@param frame Frame
---@return Envelope? envelope Nothing if the CRC is wrong, or the frame is sealed
local function trailer(input, frame)
    local tree = frame.tree:add(input:peek(input.limit - input.at), "Trailer")
    local src_epoch = input:uint(tree, "src_epoch")
    local dst_epoch = input:uint(tree, "dst_epoch")
    local seq = split_number(input, tree, "seq", frame.seq_low)
    local ack = split_number(input, tree, "ack", frame.ack_low)
    local sack = input:uint(tree, "sack")
    local done = input:uint(tree, "done")
    local cluster = input:uint(tree, "cluster")
    if frame.kind == "sealed" then
        seal(input, tree, frame)
        return nil
    end
    local first = frame.origin + numbers.LENGTH_AT
    local covered = input.tvb(first, input.at - first)
    local crc, branch = input:show(tree, "crc", 4)
    if frame.kind ~= "control" then
        local rel_seq, rel_ack = (seq - src_epoch) % numbers.WRAP, (ack - dst_epoch) % numbers.WRAP
        derived(tree, "rel_seq", rel_seq)
        derived(tree, "rel_ack", rel_ack)
        frame.numbers = (frame.kind == "unsequenced" and "unsequenced" or ("seq=%d"):format(rel_seq))
            .. (" ack=%d"):format(rel_ack)
            .. (sack ~= 0 and (" sack=0x%x"):format(sack) or "")
        tree:append_text(", " .. frame.numbers)
    end
    if mbcf.prefs.check_crc and crc32c(covered:raw()) ~= crc:le_uint() then
        mark(frame, branch, "bad_crc", "Bad CRC")
        return nil
    end
    return { src_epoch = src_epoch, dst_epoch = dst_epoch, seq = seq, ack = ack, done = done, cluster = cluster }
end

---Records a sequenced frame that has not been seen before.
---@param frame Frame
---@param here Sighting
---@param readable boolean
---@param back Flow The other direction
---@return Sent
local function remember(frame, here, readable, back)
    ---@type Sent
    local sent = { packet = here.packet, time = here.time, origin = frame.origin, readable = readable, requests = {} }
    for _, shown in ipairs(frame.shown) do
        if shown.request then
            shown.request.seen = sent
            table.insert(sent.requests, shown.request)
        elseif shown.last and shown.number then
            back.replies[shown.number] = sent
        end
    end
    return sent
end

---@param frame Frame
---@param shown Shown
---@param flow Flow
---@param seq integer
---@param place integer
local function link_request(frame, shown, flow, seq, place)
    local asked = flow.frames[seq].requests[place]
    if asked and asked.number then
        local answer = flow.replies[asked.number]
        derived(shown.tree, "number", asked.number)
        if answer then
            derived(shown.tree, "reply_in", answer.packet)
        end
    end
    local message = shown.ends_message and flow:reassemble(seq, place)
    if message then
        local tvb = message:tvb("MDIR message")
        guarded(frame, mdir_message, reader(tvb, 0, tvb:len()), shown.tree, shown.summary)
    end
end

---@param shown Shown
---@param back Flow
---@param here Sighting
local function link_reply(shown, back, here)
    local asked = back.requests[shown.number]
    if not (asked and asked.seen and asked.number == shown.number and asked.code == shown.code) then
        return
    end
    local nanos = math.floor((here.time - asked.seen.time) * 1e9 + 0.5)
    local seconds = math.modf(nanos / 1e9)
    derived(shown.tree, "request_in", asked.seen.packet)
    derived(shown.tree, "time", NSTime.new(seconds, nanos - seconds * 1000000000))
    shown.summary.detail = shown.summary.detail .. (" (to #%d, %.0f µs)"):format(asked.seen.packet, nanos / 1000)
    if not asked.exact then
        shown.tree:add_proto_expert_info(experts.estimated)
    end
end

---Places a frame in its channel: marks repeats and gaps, and links requests and replies.
---@param frame Frame
---@param envelope Envelope
---@param readable boolean
---@param pinfo Pinfo
local function follow(frame, envelope, readable, pinfo)
    local flow = flow_between(envelope.cluster, envelope.src_epoch, envelope.dst_epoch)
    local back = flow_between(envelope.cluster, envelope.dst_epoch, envelope.src_epoch)
    local here, seq = { packet = pinfo.number, time = pinfo.rel_ts }, envelope.seq
    if not pinfo.visited then
        back:acknowledged(envelope.ack, envelope.done)
    end
    if frame.kind ~= "sequenced" then
        return
    elseif not flow.frames[seq] then
        flow:add(seq, remember(frame, here, readable, back))
    end

    local sent = flow.frames[seq]
    if sent.packet ~= here.packet or sent.origin ~= frame.origin then
        mark(frame, frame.tree, "retransmission", "Retransmission")
        derived(frame.tree, "original_in", sent.packet)
    elseif sent.mark then
        mark(frame, frame.tree, sent.mark, sent.mark == "gap" and "After a gap" or "Late")
    end
    local place = 0
    for _, shown in ipairs(frame.shown) do
        if shown.request then
            place = place + 1
            link_request(frame, shown, flow, seq, place)
        else
            link_reply(shown, back, here)
        end
    end
end

---@param tvb Tvb
---@param pinfo Pinfo
---@param root TreeItem
---@param origin integer
---@return Frame
local function dissect_frame(tvb, pinfo, root, origin)
    local start = math.max(origin, 0)
    local input = reader(tvb, start, origin + numbers.BODY)
    local frame = new_frame(origin, root:add(mbcf, tvb(start, tvb:len() - start)))
    guarded(frame, header, input, frame)
    local stop = frame.stop
    if not stop then
        return frame
    end
    frame.tree:set_len(math.min(stop, tvb:len()) - start)
    local readable = guarded(frame, body, input, frame)
    if frame.version == numbers.GUIDE_VERSION then
        frame.numbers = ("version 0, seq=%d ack=%d"):format(frame.seq_low, frame.ack_low)
    elseif readable or stop <= tvb:len() then
        guarded(frame, function()
            local envelope = trailer(reader(tvb, input.limit, stop), frame)
            if envelope and frame.cookie then
                offers[frame.cookie] = envelope
            end
            -- An ICMP error quotes a frame, which is not another sending of it.
            if envelope and frame.kind ~= "control" and not pinfo.in_error_pkt then
                follow(frame, envelope, readable, pinfo)
            end
        end)
    end
    return frame
end

return { body = body, follow = follow, dissect_frame = dissect_frame }
