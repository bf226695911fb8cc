-- TCP streams.

local protocols = require("mbcf.protocols")
local mbcf, mbcf_tcp = protocols.mbcf, protocols.mbcf_tcp
local numbers = require("mbcf.numbers")
local fields = require("mbcf.fields").fields
local reader = require("mbcf.reader").reader
local offers = require("mbcf.flow").offers
local state = require("mbcf.state")
local new_frame, guarded = state.new_frame, state.guarded
local tasks = require("mbcf.commands").tasks
local frame_module = require("mbcf.frame")
local body, follow = frame_module.body, frame_module.follow
local info = require("mbcf.info").info

---@param pinfo Pinfo
---@return string
local function connection(pinfo)
    return ("%s %d %s %d"):format(tostring(pinfo.src), pinfo.src_port, tostring(pinfo.dst), pinfo.dst_port)
end

---Shows a frame's header as a stream has it.
---@param input Reader
---@param frame Frame
---@param offer? Envelope Of the offer, which came the other way
---@return Envelope?
local function stream_header(input, frame, offer)
    local tree = frame.tree
    input:show(tree, "stream.check", numbers.STREAM_CHECK)
    -- A seal leaves zeros in place of the CRC.
    frame.version = input:uint(tree, "crc") == 0 and numbers.SEALED_VERSION or numbers.VERSION
    input:uint(tree, "stream.commands_len")
    input:uint(tree, "stream.data_len")
    local seq, ack = input:uint(tree, "seq"), input:uint(tree, "ack")
    input:uint(tree, "sack")
    local done = input:uint(tree, "done")
    input:uint(tree, "ack_now", 1)
    input:take(1)
    input:uint(tree, "stream.lent_at", 2)
    if frame.version == numbers.SEALED_VERSION then
        return nil
    end
    tasks(input, tree, frame)
    if not offer then
        return nil
    end
    local rel_seq, rel_ack = (seq - offer.dst_epoch) % numbers.WRAP, (ack - offer.src_epoch) % numbers.WRAP
    frame.numbers = ("seq=%d ack=%d"):format(rel_seq, rel_ack)
    return {
        src_epoch = offer.dst_epoch, dst_epoch = offer.src_epoch, cluster = offer.cluster,
        seq = seq, ack = ack, done = done,
    }
end

---@param input Reader It holds the whole frame
---@param pinfo Pinfo
---@param root TreeItem
---@return Frame
local function dissect_streamed(input, pinfo, root)
    -- Commands are aligned as they would be in a frame on the link.
    local origin = input.at + numbers.STREAM_HEADER - numbers.BODY
    local frame = new_frame(origin, root:add(mbcf, input:peek(input.limit - input.at)))
    local envelope = stream_header(input, frame, offers[connection(pinfo)])
    local readable = guarded(frame, body, input, frame)
    if envelope and frame.kind == "sequenced" then
        follow(frame, envelope, readable, pinfo)
    end
    return frame
end

---The length of what starts at `at`, as far as that can be told yet. Nothing if it is no frame.
---@param tvb Tvb
---@param at integer
---@return integer?, boolean is_hello
local function streamed_len(tvb, at)
    if tvb:len() - at >= #numbers.MAGIC and tvb:raw(at, #numbers.MAGIC) == numbers.MAGIC then
        return #numbers.MAGIC + numbers.COOKIE, true
    elseif tvb:len() - at < numbers.STREAM_HEADER then
        return numbers.STREAM_HEADER, false
    end
    local commands = tvb(at + numbers.STREAM_CHECK + 4, 4):le_uint()
    local payload = tvb(at + numbers.STREAM_CHECK + 8, 4):le_uint()
    local is_plausible = commands > 0 and commands % 4 == 0
        and commands <= numbers.MAX_FRAME and payload <= numbers.MAX_DATA
    return is_plausible and numbers.STREAM_HEADER + commands + payload + -payload % 4 or nil, false
end

function mbcf_tcp.dissector(tvb, pinfo, root)
    local at, frames = 0, {}
    while at < tvb:len() do
        local len, is_hello = streamed_len(tvb, at)
        if not len then
            break
        elseif at + len > tvb:len() then
            pinfo.desegment_offset, pinfo.desegment_len = at, DESEGMENT_ONE_MORE_SEGMENT
            at = tvb:len()
        elseif is_hello then
            local frame, cookie = new_frame(at, root:add(mbcf, tvb(at, len))), tvb(at + #numbers.MAGIC, numbers.COOKIE)
            frame.tree:add(fields["stream.cookie"], cookie)
            offers[connection(pinfo)] = offers[cookie:raw()]
            table.insert(frame.summaries, { name = "Start of a stream", detail = "" })
            table.insert(frames, frame)
        else
            table.insert(frames, dissect_streamed(reader(tvb, at, at + len), pinfo, root))
        end
        at = at + len
    end
    if #frames > 0 then
        pinfo.cols.protocol:set("MBCF")
        pinfo.cols.info:set(info(frames))
    end
    return math.min(at, tvb:len())
end

---A stream may be on any port, so it is told by its first bytes.
---@param tvb Tvb
---@param pinfo Pinfo
---@param root TreeItem
---@return boolean
local function dissect_if_stream(tvb, pinfo, root)
    if tvb:len() < #numbers.MAGIC or tvb:raw(0, #numbers.MAGIC) ~= numbers.MAGIC then
        return false
    end
    pinfo.conversation = mbcf_tcp
    mbcf_tcp.dissector(tvb, pinfo, root)
    return true
end

return { dissect_if_stream = dissect_if_stream }
