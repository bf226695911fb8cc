-- A Wireshark dissector for MBCF, over Ethernet, UDP and TCP. It is one file so that installing it is
-- one copy. docs/wireshark.md lists the fields, and docs/protocol.md describes the frames.
--
-- Wireshark has Lua 5.2 or 5.4, by its version, so this uses its `bit` library and no bitwise operators.

local mbcf = Proto("mbcf", "Memory-Based Communication Facility")
local mbcf_udp = Proto("mbcf_udp", "MBCF over UDP")
local mbcf_tcp = Proto("mbcf_tcp", "MBCF on a TCP stream")

mbcf.prefs.check_crc = Pref.bool("Check the CRC", true, "Turn this off to load large captures faster")
mbcf.prefs.write8 = Pref.bool("Version 0 aligns data to 8 bytes", false, "As SSS-PC does with MBCF_USE_WRITE8")

----------------------------------------------------------------------------------------------------
-- The protocol's numbers

local ETHER_TYPE, USUAL_PORT = 0x6666, 6666
local GUIDE_VERSION, VERSION, SEALED_VERSION = 0, 1, 2

-- Offsets and sizes in a frame, which starts with an Ethernet header on UDP too.
local TYPE_AT, LENGTH_AT, COUNTED_FROM, VERSION_AT, BODY = 12, 14, 16, 20, 40
local TRAILER, SEAL, TAG, BLOCK_ALIGN = 32, 40, 16, 16

local MAX_FRAME, MAX_PART, TRACKS, MAX_NODE, MAX_PORT = 16384, 65536, 16, 0xffff, 0xffff
local RAILS, WRAP = 4, 0x100000000

-- A TCP stream starts with the magic and a cookie. Each frame on it has a header of its own.
local MAGIC, COOKIE, STREAM_HEADER, STREAM_CHECK = "MBCFTCP1", 16, 64, 16

-- The command word.
local CODE, STAT, PART, WIDE, NO_FLOW_CONTROL, REPLY = 0x3cf, 0x10, 0x400, 0x800, 0x8000, 0x300000
local SWITCH, FIRST_CONTROL, LAST_CONTROL, EMPTY = 0x100, 0x101, 0x1ff, 0x200
local ACK, LOGICAL, WTASKQ = 0x101, 0x4f, 0x81

---@class Op
---@field name string
---@field has table<string, boolean> The fields of its payload
---@field atomic boolean Its data is one integer if it has the size of one

---@param name string
---@param payload string
---@param atomic? boolean
---@return Op
local function op(name, payload, atomic)
    local has = {}
    for field in payload:gmatch("%S+") do
        has[field] = true
    end
    return { name = name, has = has, atomic = atomic or false }
end

---@type table<integer, Op>
local OPS = {
    [0x01] = op("NOP", ""),
    [0x02] = op("CLOSE", ""),
    [0x03] = op("WRITE_N", "addr len data"),
    [0x04] = op("BLKWRITE", "addr len align data"),
    [0x05] = op("WRITE", "addr len data"),
    [0x06] = op("READ", "addr len xaddr"),
    [0x07] = op("WRITE_F", "addr len xaddr xdata data"),
    [0x08] = op("FIFO", "addr len data"),
    [0x09] = op("SIGNAL", "addr len xaddr data"),
    [0x0a] = op("SWAP", "addr len xaddr data", true),
    [0x0b] = op("CMP_SWAP", "addr len xaddr data", true),
    [0x0c] = op("FETCH_ADD", "addr len xaddr data", true),
    [0x0d] = op("ZBUF_PACK24", "addr len xaddr data"),
    [0x0e] = op("ZBUF_PACK", "addr len xaddr data"),
    [0x41] = op("USER_RESUME", "addr len"),
    [0x42] = op("USER_STOP", "addr len"),
    [0x43] = op("UPDATE", "addr len data"),
    [0x44] = op("INVALIDATE", "addr len"),
    [0x45] = op("COPY", "addr len data"),
    [0x46] = op("STREAM_READ", "addr len"),
    [0x47] = op("STREAM", "addr len data"),
    [0x48] = op("FIFOe_NORMAL", "addr len data"),
    [0x49] = op("FIFOe_RETRY", "addr len data"),
    [0x4a] = op("STREAMe_NORMAL", "addr len data"),
    [0x4b] = op("STREAMe_RETRY", "addr len data"),
    [0x4c] = op("CMP_SWAP_ANY", "addr len xaddr xdata data", true),
    [0x4d] = op("WRITE_ADD", "addr len xaddr xdata data"),
    [0x4e] = op("RELAY", "addr len xaddr xdata data"),
    [0x4f] = op("LOGICALop", "addr len xaddr data"),
    [0x81] = op("WTASKQ", "len data"),
    [0x82] = op("TASK_END", ""),
    [0x83] = op("MIGRATION", "addr len data"),
    [0x84] = op("BLKWRITE_CTX", "addr len dst_ctx align data"),
    [0x85] = op("WRITE_CTX", "addr len dst_ctx data"),
    [0x8b] = op("K_CMP_SWAP", "addr len xaddr data", true),
    [0xc1] = op("KERNEL_RESUME", "addr len"),
    [0xc2] = op("KERNEL_STOP", "addr len"),
}

---@type table<integer, string>
local COMMANDS = {
    [SWITCH] = "SWITCH", [EMPTY] = "EMPTY",
    [0x101] = "ACK", [0x102] = "OPEN", [0x103] = "ACCEPT", [0x104] = "RESET",
    [0x105] = "ANNOUNCE", [0x106] = "SEEK", [0x107] = "HERE", [0x108] = "REFER",
    [0x109] = "PROVE", [0x10a] = "PROOF", [0x10b] = "STREAM_ASK", [0x10c] = "STREAM_ANSWER",
    [0x10d] = "FRAGMENT", [0x10e] = "FRAGMENT_ACK", [0x10f] = "REFER_MAC",
}
for code, known in pairs(OPS) do
    COMMANDS[code] = known.name
end

---@type table<integer, string>
local FAULTS = {
    [-32] = "NoSuchTask", [-33] = "WrongKey", [-34] = "OutOfRange", [-35] = "NoRights",
    [-36] = "Misaligned", [-37] = "BadLength", [-38] = "BadOpcode", [-39] = "Full",
    [-40] = "Cancelled", [-41] = "Empty", [-42] = "NotInitialised", [-43] = "CorruptQueue",
    [-44] = "TooLarge", [-45] = "BadSignal", [-46] = "SignalBusy", [-47] = "SignalQueueFull",
    [-48] = "Stopped", [-49] = "Unsupported", [-50] = "Privileged", [-51] = "Overloaded",
    [-52] = "Interrupted", [-53] = "BadLocalAddress", [-54] = "Unreachable", [-55] = "PeerLost",
    [-56] = "PeerReset", [-57] = "DaemonGone", [-58] = "BadReply", [-59] = "ResultLost",
    [-70] = "AfterLoss", [-71] = "TooManyPeers", [-31] = "Throttled",
}

---@type table<integer, string>
local LOGIC = { [0] = "NOP", "AND", "OR", "XOR", "NOT", "NAND", "NOR", "XNOR" }
---@type table<integer, string>
local REPLIES = { [0] = "Request", "W_REPLY", "R_REPLY", "A_REPLY" }
---@type table<integer, string>
local PRESENCES = { [0] = "absent", "running", "stalled" }
---@type table<integer, string>
local STREAM_STATES = { [0] = "listening", "open", "off", "no address", "port taken", "limit" }

local MDIR_VERSION, MDIR_MAX_CONTENTS = 1, 0x1ffff
local U4, U8, STR = 1, 2, 4
---@type table<integer, string>
local MDIR_KINDS = { [U4] = "U4", [U8] = "U8", [STR] = "Str" }
---@type table<integer, string>
local MDIR_ITEMS = {
    [0] = "Entry", "Holds", "Gone", "Claim", "Vote", "Find", "Found", "Members", "Synced", "Leave",
    "Bequest",
}

----------------------------------------------------------------------------------------------------
-- Fields and expert items

---Each field under its filter name, less "mbcf.".
---@type table<string, ProtoField>
local fields = {}

---@param kind string The name of a constructor in `ProtoField`
---@param name string
---@param label string
---@param ... any The constructor's other arguments
local function field(kind, name, label, ...)
    fields[name] = ProtoField[kind]("mbcf." .. name, label, ...)
end

local DEC, HEX = base.DEC, base.HEX

field("bytes", "link_header", "Unused Ethernet header")
field("uint16", "length", "Length", DEC)
field("uint32", "node", "Source node", DEC)
field("uint8", "version", "Version", DEC)
field("uint8", "seq_low", "Sequence number, low byte", DEC)
field("bool", "ack_now", "Acknowledge now (full flag)")
field("uint8", "ack_low", "Acknowledgement number, low byte", DEC)
for prefix, side in pairs({ src = "Source", dst = "Destination" }) do
    field("uint32", prefix .. "_task", side .. " task", HEX)
    field("uint32", prefix .. "_lane", "Lane", DEC, nil, 0xff000000)
    field("uint32", prefix .. "_generation", "Generation", DEC, nil, 0xfff000)
    field("uint32", prefix .. "_seat", "Seat", DEC, nil, 0xfff)
    field("uint32", prefix .. "_key", side .. " key", HEX)
end

field("uint32", "src_epoch", "Sender's epoch", HEX)
field("uint32", "dst_epoch", "Receiver's epoch", HEX)
field("uint32", "seq", "Sequence number", DEC)
field("uint32", "rel_seq", "Sequence number, from the epoch", DEC)
field("uint32", "ack", "Acknowledgement number", DEC)
field("uint32", "rel_ack", "Acknowledgement number, from the epoch", DEC)
field("uint32", "sack", "Selective acknowledgement", HEX)
field("uint32", "done", "Requests done below", DEC)
field("uint32", "cluster", "Cluster", HEX)
field("uint32", "crc", "CRC32C", HEX)
field("bytes", "encrypted", "Encrypted")
field("uint32", "secret", "Name of the secret", HEX)
field("uint64", "src_life", "Sender's life", HEX)
field("uint64", "dst_life", "Receiver's life", HEX)
field("uint64", "count", "Count of sealed frames", DEC)
field("bytes", "tag", "Authentication tag")
field("bytes", "padding", "Padding")

field("uint32", "word", "Command word", HEX)
field("uint32", "command", "Command", HEX, COMMANDS, CODE)
field("uint32", "level", "EMB level", DEC, nil, 0x70000)
field("uint32", "reply", "Kind", DEC, REPLIES, REPLY)

---@class Flag
---@field mask integer
---@field name string The guide's, without MBCF_
---@field rare? boolean Only SSS-PC gives it a meaning, so it is shown only when set
---@field version? integer The one version in which its bit has this meaning

---@type Flag[]
local FLAGS = {
    { mask = STAT, name = "STAT" },
    { mask = 0x20, name = "REPLY_ON_FAILURE" },
    { mask = 0x80, name = "KERNEL" },
    { mask = PART, name = "PART" },
    { mask = WIDE, name = "WIDE" },
    { mask = 0x1000, name = "DEBUG_DISP" },
    { mask = 0x2000, name = "ENROLL_ON_DEMAND" },
    { mask = 0x4000, name = "TASK_WAKEUP" },
    { mask = NO_FLOW_CONTROL, name = "NO_FLOW_CONTROL" },
    { mask = 0x80000, name = "DEFER", version = VERSION },
    { mask = 0x80000, name = "PROT_ACK", rare = true, version = GUIDE_VERSION },
    { mask = 0x400000, name = "STADDR_IN_PBOX", rare = true },
    { mask = 0x800000, name = "PBOX_LINK", rare = true },
    { mask = 0x1000000, name = "MULTI_PACKET", rare = true },
    { mask = 0x2000000, name = "SB_CONT", rare = true },
    { mask = 0x4000000, name = "SB_RESET", rare = true },
    { mask = 0x8000000, name = "RETRY_WAIT_CANCEL", rare = true },
    { mask = 0x10000000, name = "SB_ACK", rare = true },
    { mask = 0x20000000, name = "SB_RETRY", rare = true },
    { mask = 0x40000000, name = "RETRY", rare = true },
    { mask = 0x80000000, name = "STICKY", rare = true },
}
for _, flag in ipairs(FLAGS) do
    field("bool", "flags." .. flag.name:lower(), flag.name, 32, nil, flag.mask)
end

field("uint64", "addr", "Address", HEX)
field("uint64", "len", "Length of the operation", DEC)
field("uint64", "xaddr", "Second address", HEX)
field("uint32", "logic", "Logical operation", DEC, LOGIC)
field("uint64", "xdata", "Second value", HEX)
field("uint64", "stat_addr", "Status address", HEX)
field("uint32", "dst_ctx", "Destination context", HEX)
field("uint64", "offset", "Offset of this part", DEC)
field("uint32", "size", "Size of this part", DEC)
field("uint8", "track", "Track", DEC)
field("bytes", "data", "Data")
field("uint64", "value", "As an integer", DEC)
field("uint32", "number", "Request number", DEC)
field("int32", "status", "Status", DEC)
-- A string, because a filter cannot name a negative value.
field("string", "fault", "Fault")

field("uint32", "more_sack", "Further selective acknowledgement", HEX)
field("uint32", "about_node", "Node", DEC)
field("uint32", "holder", "Holder of the lane", HEX)
field("uint32", "max_frame", "Largest frame", DEC)
field("uint32", "window", "Window", DEC)
field("uint32", "probe_size", "Size of the OPEN", DEC)
field("uint32", "boot", "Boot number", HEX)
field("uint32", "answers", "Answers boot number", HEX)
field("uint32", "uptime", "Uptime in ms", DEC)
field("uint32", "known", "Other nodes known", DEC)
field("uint32", "joined", "Time since it has known any, in ms", DEC)
field("uint32", "rail", "Interface", DEC)
field("ether", "mac", "MAC address")
field("uint32", "presence", "Presence", DEC, PRESENCES)
field("uint32", "port", "Port", DEC)
field("ipv4", "ipv4", "IPv4 address")
field("ipv6", "ipv6", "IPv6 address")
field("uint32", "features", "Features", HEX)
field("uint32", "stream.number", "Stream", DEC)
field("uint32", "stream.state", "State of the stream", DEC, STREAM_STATES)
field("bytes", "stream.cookie", "Cookie")
field("bytes", "stream.check", "Checksum of the data, or tag")
field("uint32", "stream.commands_len", "Length of the commands", DEC)
field("uint32", "stream.data_len", "Length of the data after them", DEC)
field("uint32", "fragment.seq", "Sequence number of the long frame", DEC)
field("uint32", "fragment.offset", "Offset in it", DEC)
field("bool", "fragment.ends_burst", "Ends a burst")
field("uint32", "fragment.len", "Bytes of it that have come", DEC)

field("framenum", "reply_in", "Reply in frame", base.NONE, frametype.RESPONSE)
field("framenum", "request_in", "Request in frame", base.NONE, frametype.REQUEST)
field("framenum", "original_in", "First sent in frame", base.NONE, frametype.NONE)
field("relative_time", "time", "Time since the request")

field("none", "mdir", "MDIR message")
field("uint8", "mdir.version", "Version", DEC)
field("uint64", "mdir.src_epoch", "Sender's epoch", HEX)
field("uint64", "mdir.dst_epoch", "Receiver's epoch", HEX)
field("uint8", "mdir.item", "Item", DEC, MDIR_ITEMS)
field("uint64", "mdir.ticket", "Ticket", DEC)
field("uint8", "mdir.kind", "Kind of key", DEC, MDIR_KINDS)
field("uint64", "mdir.id", "Cluster ID", HEX)
field("string", "mdir.name", "Name")
field("uint16", "mdir.node", "Node", DEC)
field("uint8", "mdir.more", "Nodes that follow", DEC)
field("uint32", "mdir.task", "Task", HEX)
field("uint16", "mdir.flags", "Flags", HEX)
field("absolute_time", "mdir.since", "Since", base.UTC)
field("bool", "mdir.present", "Present")
field("uint32", "mdir.keeper", "Keeper's task", HEX)
field("uint32", "mdir.key", "Keeper's key", HEX)
field("uint64", "mdir.addr", "Address of the contents", HEX)
field("uint32", "mdir.len", "Length of the contents", DEC)
field("uint64", "mdir.seal", "Seal", HEX)
field("bool", "mdir.granted", "Granted")
field("bool", "mdir.settled", "Settled")
field("uint32", "mdir.heir", "Heir", HEX)

---@type Flag[]
local MDIR_FLAGS = {
    { mask = 0x100, name = "OPEN" },
    { mask = 0x200, name = "STOP" },
    { mask = 0x1000, name = "CACHED" },
    { mask = 0x2000, name = "PUBLIC" },
    { mask = 0x4000, name = "GNAME" },
    { mask = 0x8000, name = "MOVING" },
}
for _, flag in ipairs(MDIR_FLAGS) do
    field("bool", "mdir.flags." .. flag.name:lower(), flag.name, 16, nil, flag.mask)
end

mbcf.fields = fields

---@type table<string, ProtoExpert>
local experts = {}

---@param name string
---@param label string
---@param group integer
---@param severity integer
local function remark(name, label, group, severity)
    experts[name] = ProtoExpert.new("mbcf." .. name, label, group, severity)
end

local group, severity = expert.group, expert.severity
remark("retransmission", "This frame was sent before", group.SEQUENCE, severity.NOTE)
remark("late", "This frame fills a gap: a retransmission, or reordered", group.SEQUENCE, severity.NOTE)
remark("gap", "Frames before this one are not in the capture", group.SEQUENCE, severity.WARN)
remark("estimated", "The capture lacks the channel's start, so this link is an estimate", group.SEQUENCE, severity.CHAT)
remark("failed", "The request failed", group.RESPONSE_CODE, severity.WARN)
remark("bad_crc", "The CRC is wrong", group.CHECKSUM, severity.ERROR)
remark("truncated", "The frame is truncated", group.MALFORMED, severity.WARN)
remark("malformed", "The frame is malformed", group.MALFORMED, severity.ERROR)
mbcf.experts = experts

----------------------------------------------------------------------------------------------------
-- Reading bytes

---Thrown where a frame cannot be read any further.
---@class Stop
---@field mark "truncated"|"malformed"
---@field why string

---@param why string
local function malformed(why)
    error({ mark = "malformed", why = why })
end

---Runs `step` and returns the `Stop` that it threw, if any. Other errors are bugs, and pass on.
---@param step function
---@param ... any
---@return Stop?
local function attempt(step, ...)
    local finished, thrown = pcall(step, ...)
    if finished then
        return nil
    elseif type(thrown) ~= "table" then
        error(thrown, 0)
    end
    return thrown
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

----------------------------------------------------------------------------------------------------
-- Following a channel
--
-- A request carries no number: it is numbered by its place in the channel. So the requests of each
-- frame are counted, and numbers spread along runs of frames from wherever one is known.

---Where a frame lies in the capture.
---@class Sighting
---@field packet integer
---@field time number Seconds since the capture began

---@class Request
---@field code integer
---@field number? integer
---@field exact? boolean Whether `number` was counted from the channel's start
---@field seen? Sighting
---@field piece? { offset: integer, bytes: ByteArray } If it is a part of an MDIR message

---A sequenced frame, as it was first seen.
---@class Sent: Sighting
---@field origin integer Its offset, as one datagram may hold many frames
---@field requests Request[]
---@field readable boolean Whether all its commands could be read, and so counted
---@field mark? "gap"|"late"

---One direction of one channel.
---@class Flow
---@field frames table<integer, Sent> By sequence number
---@field starts table<integer, { number: integer, exact: boolean }> The first request of each frame
---@field requests table<integer, Request> By number
---@field replies table<integer, Sighting?> The last piece of the reply to each
---@field next_seq? integer The one after the highest seen
local Flow = {}
Flow.__index = Flow

---@type table<string, Flow>
local flows = {}

---The envelope of each STREAM_ANSWER that offered a stream, by its cookie, and then by the ports and
---addresses of the connection that showed the cookie.
---@type table<string, Envelope>
local offers = {}

function mbcf.init()
    flows, offers = {}, {}
end

---@param serial integer
---@param other integer
---@return boolean
local function is_after(serial, other)
    local distance = (serial - other) % WRAP
    return distance > 0 and distance < WRAP / 2
end

---@param cluster integer
---@param sender integer The sender's epoch
---@param receiver integer The receiver's epoch
---@return Flow
local function flow_between(cluster, sender, receiver)
    local key = ("%x %x %x"):format(cluster, sender, receiver)
    if not flows[key] then
        local starts = { [sender] = { number = sender, exact = true } }
        flows[key] = setmetatable({ frames = {}, starts = starts, requests = {}, replies = {} }, Flow)
    end
    return flows[key]
end

---Notes the number of the first request in frame `seq`, and returns whether that is news. An
---estimate is never too high, so the highest is the best.
---@param seq integer
---@param number integer
---@param exact boolean
---@return boolean
function Flow:learn(seq, number, exact)
    local known = self.starts[seq]
    if known and (known.exact or not (exact or is_after(number, known.number))) then
        return false
    end
    self.starts[seq] = { number = number, exact = exact }
    return true
end

---Numbers the requests of frame `seq`, if the frame and its first number are both known.
---@param seq integer
---@return boolean news Whether that told us more about the next frame
function Flow:count(seq)
    local sent, start = self.frames[seq], self.starts[seq]
    if not (sent and start) then
        return false
    end
    for place, request in ipairs(sent.requests) do
        local number = (start.number + place - 1) % WRAP
        request.number, request.exact, self.requests[number] = number, start.exact, request
    end
    return sent.readable and self:learn((seq + 1) % WRAP, (start.number + #sent.requests) % WRAP, start.exact)
end

---Passes what is known of frame `seq` on to the frames before and after it.
---@param seq integer
function Flow:spread(seq)
    local at = seq
    while self:count(at) do
        at = (at + 1) % WRAP
    end
    at = seq
    repeat
        local start = self.starts[at]
        at = (at - 1) % WRAP
        local sent = self.frames[at]
        local news = start and sent and sent.readable
            and self:learn(at, (start.number - #sent.requests) % WRAP, start.exact)
        if news then
            self:count(at)
        end
    until not news
end

---@param seq integer
---@param sent Sent
function Flow:add(seq, sent)
    local expected = self.next_seq or seq
    if is_after(expected, seq) then
        sent.mark = "late"
    else
        sent.mark = seq ~= expected and "gap" or nil
        self.next_seq = (seq + 1) % WRAP
    end
    self.frames[seq] = sent
    self:spread(seq)
    self:spread((seq + 1) % WRAP)
end

---The receiver's `done` is at most the number of the first request that it has not acknowledged,
---and equal to that once it has caught up. This places a capture that starts in mid-channel.
---@param ack integer
---@param done integer
function Flow:acknowledged(ack, done)
    if self:learn(ack, done, false) then
        self:spread(ack)
    end
end

---Puts together the MDIR message whose last part is request `place` of frame `seq`. No other
---request comes between the parts of one message.
---@param seq integer
---@param place integer
---@return ByteArray? message Nothing if a part is not in the capture
function Flow:reassemble(seq, place)
    local message, wanted, sent = ByteArray.new(), nil, self.frames[seq]
    while sent do
        local part = sent.requests[place]
        if not part then
            seq = (seq - 1) % WRAP
            sent = self.frames[seq]
            place = sent and #sent.requests or 0
        elseif not part.piece or (wanted and part.piece.offset + part.piece.bytes:len() ~= wanted) then
            return nil
        else
            message:prepend(part.piece.bytes)
            wanted, place = part.piece.offset, place - 1
            if wanted == 0 then
                return message
            end
        end
    end
    return nil
end

----------------------------------------------------------------------------------------------------
-- The state of one frame

---@class Envelope
---@field src_epoch integer
---@field dst_epoch integer
---@field seq integer
---@field ack integer
---@field done integer
---@field cluster integer

---A request or reply, kept until the trailer has said which channel it belongs to.
---@class Shown
---@field tree TreeItem
---@field request? Request
---@field ends_message? boolean It is the last of several parts of an MDIR message
---@field code? integer For a reply, its command
---@field number? integer For a reply, its request
---@field last? boolean Whether it is a reply's last piece
---@field summary Summary

---@class Summary
---@field name string
---@field detail string
---@field failed? boolean

---@class Frame
---@field origin integer The offset in the buffer of the frame's first byte; negative on Ethernet
---@field tree TreeItem
---@field node? integer
---@field version? integer
---@field seq_low integer
---@field ack_low integer
---@field src_task integer Of the command being read
---@field dst_task integer
---@field stop? integer The offset after the frame, once its header has been read
---@field kind? "sequenced"|"unsequenced"|"ack"|"control"|"sealed"
---@field shown Shown[]
---@field summaries Summary[]
---@field marks string[] For the Info column
---@field numbers? string For the Info column
---@field cookie? string That of the stream which it offers

---@param origin integer
---@param tree TreeItem
---@return Frame
local function new_frame(origin, tree)
    return {
        origin = origin, tree = tree,
        seq_low = 0, ack_low = 0, src_task = 0, dst_task = 0, shown = {}, summaries = {}, marks = {},
    }
end

---@param frame Frame
---@param tree TreeItem
---@param name string
---@param tag string
---@param ... string A text in place of the expert item's own
local function mark(frame, tree, name, tag, ...)
    tree:add_proto_expert_info(experts[name], ...)
    table.insert(frame.marks, "[" .. tag .. "] ")
end

---Runs `step`, and marks the frame if it stops short.
---@param frame Frame
---@param step function
---@param ... any
---@return boolean finished
local function guarded(frame, step, ...)
    local stop = attempt(step, ...)
    if stop then
        local tag = stop.mark == "truncated" and "Truncated" or "Malformed"
        mark(frame, frame.tree, stop.mark, tag, tag .. ": " .. stop.why)
    end
    return not stop
end

----------------------------------------------------------------------------------------------------
-- MDIR messages

---@param input Reader
---@param tree TreeItem
---@return string printable
local function mdir_name(input, tree)
    local kind = input:uint(tree, "mdir.kind", 1)
    if kind == U4 or kind == U8 then
        return hex(input:show(tree, "mdir.id", kind == U4 and 4 or 8):le_uint64())
    end
    local len = kind == STR and input:take(1):uint() or 0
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
        input:uint(tree, "mdir.len", 4, MDIR_MAX_CONTENTS)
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
    if input:uint(tree, "mdir.version", 1) ~= MDIR_VERSION then
        malformed("the MDIR version is unknown")
    end
    input:show(tree, "mdir.src_epoch", 8)
    local greeting = input:show(tree, "mdir.dst_epoch", 8):le_uint64() == UInt64.new(0)
    local said = {}
    while input.at < input.limit do
        local start = input.at
        local code, branch = input:show(tree, "mdir.item", 1)
        local item = MDIR_ITEMS[code:uint()] or malformed("an MDIR item is unknown")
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

----------------------------------------------------------------------------------------------------
-- Requests and replies

---@param input Reader
---@param tree TreeItem
---@param frame Frame
local function tasks(input, tree, frame)
    for _, side in ipairs({ "src", "dst" }) do
        local range, task = input:show(tree, side .. "_task", 4)
        if frame.version ~= GUIDE_VERSION then
            task:add_le(fields[side .. "_lane"], range)
            task:add_le(fields[side .. "_generation"], range)
            task:add_le(fields[side .. "_seat"], range)
        end
        frame[side .. "_task"] = range:le_uint()
        input:show(tree, frame.version == SEALED_VERSION and "encrypted" or side .. "_key", 4)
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
    if frame.version == GUIDE_VERSION then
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
    return frame.version == GUIDE_VERSION and mbcf.prefs.write8 and 8 or 4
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
    local tree, summary, code = shown.tree, shown.summary, bit.band(word, CODE)
    local has, len = OPS[code].has, UInt64.new(0)
    if has.addr then
        summary.detail = " addr=" .. hex(input:show(tree, "addr", width):le_uint64())
    end
    if has.len then
        len = input:show(tree, "len", width):le_uint64()
        summary.detail = summary.detail .. " len=" .. tostring(len)
    end
    if has.xaddr then
        local range, branch = input:show(tree, "xaddr", width)
        local logic = code == LOGICAL and LOGIC[range:le_uint64():tonumber()]
        if logic then
            branch:add_le(fields.logic, range:range(0, 4))
            summary.detail = " " .. logic .. summary.detail
        end
    end
    if has.xdata then
        input:show(tree, "xdata", width)
    end
    if is_set(word, STAT) then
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
    local tree, summary, code = shown.tree, shown.summary, bit.band(word, CODE)
    local known, ours = OPS[code], frame.version == VERSION
    local width = ours and is_set(word, WIDE) and 8 or 4
    local len = request_fields(input, shown, word, width)
    local offset, size, track = UInt64.new(0), len, 0
    if ours and is_set(word, PART) then
        offset = input:show(tree, "offset", width):le_uint64()
        size, track = UInt64.new(input:uint(tree, "size", 3)), input:uint(tree, "track", 1)
        summary.detail = summary.detail .. (" part=%s+%s"):format(tostring(offset), tostring(size))
    end
    if ours and (offset > len or size > len - offset or size:tonumber() > MAX_PART or track >= TRACKS) then
        malformed("a part lies outside its operation")
    end
    shown.request = { code = code }
    if not known.has.data then
        return
    end

    skip_padding(input, frame, known.has.align and BLOCK_ALIGN or data_alignment(frame))
    local start = input.at
    local range, value = data(input, tree, size:tonumber(), known.atomic and size == len)
    summary.detail = summary.detail .. (value and " value=" .. tostring(value) or "")
    if range and ours and code == WTASKQ and frame.src_task == 0 and frame.dst_task == 0 then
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
    local tree, summary, code = shown.tree, shown.summary, bit.band(word, CODE)
    if frame.version == GUIDE_VERSION then
        -- The guide gives no layout for replies.
        input:bytes(tree, "data", input.limit - input.at)
        return
    end
    local number = input:uint(tree, "number")
    local range, branch = input:show(tree, "status", 4)
    local status = range:le_int()
    if status < 0 then
        local fault = FAULTS[status] or ("fault %d"):format(status)
        summary.detail, summary.failed = " failed: " .. fault, true
        branch:add(fields.fault, range, fault)
        branch:add_proto_expert_info(experts.failed, "The request" .. summary.detail)
    elseif status == 0 then
        branch:append_text(" (more data follows)")
    else
        summary.detail = (" status=%d"):format(status)
    end
    local size = input:uint(tree, "size")
    local _, value = data(input, tree, size, OPS[code].atomic)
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
    if frame.version == VERSION and input:peek(4):le_uint() == SWITCH then
        switch(input, frame)
    end
    local start, word = input.at, input:peek(4):le_uint()
    local known = OPS[bit.band(word, CODE)]
    if not known then
        input:show(frame.tree, "word", 4)
        malformed("a command code is unknown")
    end
    local name = known.name .. (is_set(word, STAT) and "_STAT" or "") .. (is_set(word, REPLY) and " reply" or "")
    local tree, summary = open_command(input, frame, name)
    local shown = { tree = tree, summary = summary }
    command_word(input, tree, frame.version)
    if is_set(word, REPLY) then
        reply(input, frame, shown, word)
    else
        request(input, frame, shown, word)
    end
    tree:set_text(summary.name .. summary.detail):set_len(input.at - start)
    table.insert(frame.shown, shown)
end

----------------------------------------------------------------------------------------------------
-- Control messages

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
    return (" node=%d"):format(input:uint(tree, "about_node", 4, MAX_NODE))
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
        local detail, size = about_node(input, tree) .. capacity(input, tree), input.limit - frame.origin + TRAILER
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
        detail = detail .. " " .. (STREAM_STATES[state] or "refused")
        if state ~= 0 then
            return detail
        end
        frame.cookie = input:show(tree, "stream.cookie", COOKIE):raw()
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
        input:uint(tree, "rail", 4, RAILS - 1)
        tree:add(fields.mac, input:take(6))
        return detail
    end,
    SEEK = function(input, tree)
        local detail = about_node(input, tree)
        return detail .. (" holder=%x"):format(input:uint(tree, "holder"))
    end,
    HERE = function(input, tree)
        local holder = input:uint(tree, "holder")
        local presence = PRESENCES[input:uint(tree, "presence", 4, #PRESENCES)]
        return (" holder=%x %s port=%d"):format(holder, presence, input:uint(tree, "port", 4, MAX_PORT))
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
        return detail .. (" at %s:%d"):format(address, input:uint(tree, "port", 4, MAX_PORT))
    end,
}

---@param input Reader
---@param frame Frame
---@param word integer
local function control(input, frame, word)
    local start, name = input.at, COMMANDS[word]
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

----------------------------------------------------------------------------------------------------
-- Frames

---Shows the guide's header, and sets the reader's limit to the end of the commands.
---@param input Reader
---@param frame Frame
local function header(input, frame)
    local tree = frame.tree
    if frame.origin >= 0 then
        input:bytes(tree, "link_header", LENGTH_AT)
    end
    local size = COUNTED_FROM + input:uint(tree, "length", 2)
    frame.node = input:uint(tree, "node")
    frame.version = input:uint(tree, "version", 1)
    local ours = frame.version == VERSION or frame.version == SEALED_VERSION
    local after = (ours and TRAILER or 0) + (frame.version == SEALED_VERSION and SEAL or 0)
    if not ours and frame.version ~= GUIDE_VERSION then
        malformed("the version is unknown")
    end
    frame.seq_low = input:uint(tree, ours and "seq_low" or "seq", 1)
    input:uint(tree, "ack_now", 1)
    frame.ack_low = input:uint(tree, ours and "ack_low" or "ack", 1)
    tasks(input, tree, frame)
    if size <= BODY or (ours and (size + after > MAX_FRAME or size % 4 ~= 0)) then
        malformed("the length field is impossible")
    elseif ours and frame.node > MAX_NODE then
        malformed("a field is out of range")
    end
    input.limit = frame.origin + size
    frame.stop = input.limit + after
end

---@param input Reader
---@param frame Frame
local function body(input, frame)
    if frame.version == SEALED_VERSION then
        frame.kind = "sealed"
        table.insert(frame.summaries, { name = "Sealed", detail = (" len=%d"):format(input.limit - input.at) })
        input:bytes(frame.tree, "encrypted", input.limit - input.at)
        return
    end
    local word, ours = input:peek(4):le_uint(), frame.version == VERSION
    if ours and word >= FIRST_CONTROL and word <= LAST_CONTROL then
        frame.kind = word == ACK and "ack" or "control"
        return control(input, frame, word)
    end
    frame.kind = is_set(word, NO_FLOW_CONTROL) and "unsequenced" or "sequenced"
    if ours and word == EMPTY and input.at + 4 == input.limit then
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
    input:show(tree, "tag", TAG)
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
    local first = frame.origin + LENGTH_AT
    local covered = input.tvb(first, input.at - first)
    local crc, branch = input:show(tree, "crc", 4)
    if frame.kind ~= "control" then
        local rel_seq, rel_ack = (seq - src_epoch) % WRAP, (ack - dst_epoch) % WRAP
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
    local input = reader(tvb, start, origin + BODY)
    local frame = new_frame(origin, root:add(mbcf, tvb(start, tvb:len() - start)))
    guarded(frame, header, input, frame)
    local stop = frame.stop
    if not stop then
        return frame
    end
    frame.tree:set_len(math.min(stop, tvb:len()) - start)
    local readable = guarded(frame, body, input, frame)
    if frame.version == GUIDE_VERSION then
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

----------------------------------------------------------------------------------------------------
-- The Info column

local MOST_COMMANDS_SUMMARISED = 3

---Lists commands. A run of one kind is counted, but a failure always stands alone.
---@param summaries Summary[]
---@return string
local function list_commands(summaries)
    local texts, left_out, first = {}, 0, 1
    while summaries[first] do
        local summary, last = summaries[first], first
        while not summary.failed and summaries[last + 1] and summaries[last + 1].name == summary.name
            and not summaries[last + 1].failed do
            last = last + 1
        end
        local count = last - first + 1
        if #texts < MOST_COMMANDS_SUMMARISED or summary.failed then
            table.insert(texts, summary.name .. summary.detail .. (count > 1 and (" (+%d)"):format(count - 1) or ""))
        else
            left_out = left_out + count
        end
        first = last + 1
    end
    return table.concat(texts, "; ") .. (left_out > 0 and ("; %d more"):format(left_out) or "")
end

---@param frames Frame[] Those of one packet
---@return string
local function info(frames)
    local marks, marked, summaries, first = {}, {}, {}, assert(frames[1])
    for _, frame in ipairs(frames) do
        for _, text in ipairs(frame.marks) do
            if not marked[text] then
                table.insert(marks, text)
                marked[text] = true
            end
        end
        for _, summary in ipairs(frame.summaries) do
            table.insert(summaries, summary)
        end
    end
    return table.concat(marks)
        .. (first.node and ("Node %d: "):format(first.node) or "")
        .. (#frames > 1 and ("%d frames: "):format(#frames) or "")
        .. list_commands(summaries)
        .. (first.numbers and " [" .. first.numbers .. "]" or "")
end

----------------------------------------------------------------------------------------------------
-- Links

---@param tvb Tvb
---@param at integer
---@return boolean? found Nothing if the capture ends too soon to tell
local function has_ether_type(tvb, at)
    if at + LENGTH_AT > tvb:len() then
        return nil
    end
    return tvb(at + TYPE_AT, 2):uint() == ETHER_TYPE
end

---@param tvb Tvb
---@param pinfo Pinfo
---@param root TreeItem
---@param on_udp boolean
---@return integer consumed
local function dissect(tvb, pinfo, root, on_udp)
    local frames = { dissect_frame(tvb, pinfo, root, on_udp and 0 or -LENGTH_AT) }
    local last = frames[1]
    -- With segmentation offload, one captured datagram holds many frames end to end.
    while on_udp and last.stop and last.stop < tvb:len() do
        local found = has_ether_type(tvb, last.stop)
        if not (found or (found == nil and tvb:len() < tvb:reported_len())) then
            break
        end
        last = dissect_frame(tvb, pinfo, root, last.stop)
        table.insert(frames, last)
    end
    if last.stop and last.stop < tvb:len() then
        last.tree:add(fields.padding, tvb(last.stop, tvb:len() - last.stop))
    end
    pinfo.cols.protocol:set("MBCF")
    pinfo.cols.info:set(info(frames))
    return tvb:len()
end

function mbcf.dissector(tvb, pinfo, root)
    return dissect(tvb, pinfo, root, false)
end

function mbcf_udp.dissector(tvb, pinfo, root)
    return has_ether_type(tvb, 0) == false and 0 or dissect(tvb, pinfo, root, true)
end

---Lanes use any port, so their datagrams are told by their contents.
---@param tvb Tvb
---@param pinfo Pinfo
---@param root TreeItem
---@return boolean
local function dissect_if_ours(tvb, pinfo, root)
    if tvb:len() <= VERSION_AT or not has_ether_type(tvb, 0) or tvb(VERSION_AT, 1):uint() > SEALED_VERSION then
        return false
    end
    local size = COUNTED_FROM + tvb(LENGTH_AT, 2):le_uint()
    return size > BODY and size <= tvb:reported_len() and dissect(tvb, pinfo, root, true) > 0
end

----------------------------------------------------------------------------------------------------
-- TCP streams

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
    input:show(tree, "stream.check", STREAM_CHECK)
    -- A seal leaves zeros in place of the CRC.
    frame.version = input:uint(tree, "crc") == 0 and SEALED_VERSION or VERSION
    input:uint(tree, "stream.commands_len")
    input:uint(tree, "stream.data_len")
    local seq, ack = input:uint(tree, "seq"), input:uint(tree, "ack")
    input:uint(tree, "sack")
    local done = input:uint(tree, "done")
    input:uint(tree, "ack_now")
    if frame.version == SEALED_VERSION then
        return nil
    end
    tasks(input, tree, frame)
    if not offer then
        return nil
    end
    frame.numbers = ("seq=%d ack=%d"):format((seq - offer.dst_epoch) % WRAP, (ack - offer.src_epoch) % WRAP)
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
    local frame = new_frame(input.at + STREAM_HEADER - BODY, root:add(mbcf, input:peek(input.limit - input.at)))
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
    if tvb:len() - at >= #MAGIC and tvb:raw(at, #MAGIC) == MAGIC then
        return #MAGIC + COOKIE, true
    elseif tvb:len() - at < STREAM_HEADER then
        return STREAM_HEADER, false
    end
    local commands, payload = tvb(at + STREAM_CHECK + 4, 4):le_uint(), tvb(at + STREAM_CHECK + 8, 4):le_uint()
    local is_plausible = commands > 0 and commands % 4 == 0 and commands <= MAX_FRAME and payload <= MAX_PART
    return is_plausible and STREAM_HEADER + commands + payload + -payload % 4 or nil, false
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
            local frame, cookie = new_frame(at, root:add(mbcf, tvb(at, len))), tvb(at + #MAGIC, COOKIE)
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
    if tvb:len() < #MAGIC or tvb:raw(0, #MAGIC) ~= MAGIC then
        return false
    end
    pinfo.conversation = mbcf_tcp
    mbcf_tcp.dissector(tvb, pinfo, root)
    return true
end

mbcf_tcp:register_heuristic("tcp", dissect_if_stream)
DissectorTable.get("tcp.port"):add(USUAL_PORT, mbcf_tcp)
DissectorTable.get("ethertype"):add(ETHER_TYPE, mbcf)
DissectorTable.get("udp.port"):add(USUAL_PORT, mbcf_udp)
mbcf_udp:register_heuristic("udp", dissect_if_ours)
