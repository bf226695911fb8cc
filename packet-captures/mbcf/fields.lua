-- Fields and expert items.

local mbcf = require("mbcf.protocols").mbcf
local numbers = require("mbcf.numbers")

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
field("uint32", "command", "Command", HEX, numbers.COMMANDS, numbers.CODE)
field("uint32", "level", "EMB level", DEC, nil, 0x70000)
field("uint32", "reply", "Kind", DEC, numbers.REPLIES, numbers.REPLY)

---@class Flag
---@field mask integer
---@field name string The guide's, without MBCF_
---@field rare? boolean Only SSS-PC gives it a meaning, so it is shown only when set
---@field version? integer The one version in which its bit has this meaning

---@type Flag[]
local FLAGS = {
    { mask = numbers.STAT, name = "STAT" },
    { mask = 0x20, name = "REPLY_ON_FAILURE" },
    { mask = 0x80, name = "KERNEL" },
    { mask = numbers.PART, name = "PART" },
    { mask = numbers.WIDE, name = "WIDE" },
    { mask = 0x1000, name = "DEBUG_DISP" },
    { mask = 0x2000, name = "ENROLL_ON_DEMAND" },
    { mask = 0x4000, name = "TASK_WAKEUP" },
    { mask = numbers.NO_FLOW_CONTROL, name = "NO_FLOW_CONTROL" },
    { mask = 0x80000, name = "DEFER", version = numbers.VERSION },
    { mask = 0x80000, name = "PROT_ACK", rare = true, version = numbers.GUIDE_VERSION },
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
field("uint32", "logic", "Logical operation", DEC, numbers.LOGIC)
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
field("uint32", "presence", "Presence", DEC, numbers.PRESENCES)
field("uint32", "port", "Port", DEC)
field("ipv4", "ipv4", "IPv4 address")
field("ipv6", "ipv6", "IPv6 address")
field("uint32", "features", "Features", HEX)
field("uint32", "stream.number", "Stream", DEC)
field("uint32", "stream.state", "State of the stream", DEC, numbers.STREAM_STATES)
field("bytes", "stream.cookie", "Cookie")
field("bytes", "stream.check", "Checksum of the data, or tag")
field("uint32", "stream.commands_len", "Length of the commands", DEC)
field("uint16", "stream.lent_at", "Lent data's offset in its page, plus 1", DEC)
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
field("uint8", "mdir.item", "Item", DEC, numbers.MDIR_ITEMS)
field("uint64", "mdir.ticket", "Ticket", DEC)
field("uint8", "mdir.kind", "Kind of key", DEC, numbers.MDIR_KINDS)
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

return { fields = fields, FLAGS = FLAGS, MDIR_FLAGS = MDIR_FLAGS, experts = experts }
