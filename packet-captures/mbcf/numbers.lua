-- The protocol's numbers.

local ETHER_TYPE, USUAL_PORT = 0x6666, 6666
local GUIDE_VERSION, VERSION, SEALED_VERSION = 0, 1, 2

-- Offsets and sizes in a frame, which starts with an Ethernet header on UDP too.
local TYPE_AT, LENGTH_AT, COUNTED_FROM, VERSION_AT, BODY = 12, 14, 16, 20, 40
local TRAILER, SEAL, TAG, BLOCK_ALIGN = 32, 40, 16, 16

local MAX_FRAME, MAX_PART, TRACKS, MAX_NODE, MAX_PORT = 16384, 65536, 16, 0xffff, 0xffff
local RAILS, WRAP = 4, 0x100000000

-- A TCP stream starts with the magic and a cookie. Each frame on it has a header of its own.
local MAGIC, COOKIE, STREAM_HEADER, STREAM_CHECK, MAX_DATA = "MBCFTCP1", 16, 64, 16, 524288

-- The command word.
local CODE, STAT, PART, WIDE, NO_FLOW_CONTROL, REPLY = 0x3cf, 0x10, 0x400, 0x800, 0x8000, 0x300000
local SWITCH, FIRST_CONTROL, LAST_CONTROL, EMPTY = 0x100, 0x101, 0x1ff, 0x200
local ACK, READ, LOGICAL, WTASKQ, DEFER = 0x101, 0x06, 0x4f, 0x81, 0x80000

---@class Op
---@field name string
---@field has table<string, boolean> The fields of its payload, and `long` if a part may be longer than a record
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
    [0x03] = op("WRITE_N", "addr len data long"),
    [0x04] = op("BLKWRITE", "addr len align data long"),
    [0x05] = op("WRITE", "addr len data long"),
    [0x06] = op("READ", "addr len xaddr"),
    [0x07] = op("WRITE_F", "addr len xaddr xdata data long"),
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
    [0x4d] = op("WRITE_ADD", "addr len xaddr xdata data long"),
    [0x4e] = op("RELAY", "addr len xaddr xdata data long"),
    [0x4f] = op("LOGICALop", "addr len xaddr data"),
    [0x81] = op("WTASKQ", "len data"),
    [0x82] = op("TASK_END", ""),
    [0x83] = op("MIGRATION", "addr len data long"),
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

return {
    ETHER_TYPE = ETHER_TYPE, USUAL_PORT = USUAL_PORT, GUIDE_VERSION = GUIDE_VERSION, VERSION = VERSION,
    SEALED_VERSION = SEALED_VERSION, TYPE_AT = TYPE_AT, LENGTH_AT = LENGTH_AT, COUNTED_FROM = COUNTED_FROM,
    VERSION_AT = VERSION_AT, BODY = BODY, TRAILER = TRAILER, SEAL = SEAL, TAG = TAG, BLOCK_ALIGN = BLOCK_ALIGN,
    MAX_FRAME = MAX_FRAME, MAX_PART = MAX_PART, TRACKS = TRACKS, MAX_NODE = MAX_NODE, MAX_PORT = MAX_PORT,
    RAILS = RAILS, WRAP = WRAP, MAGIC = MAGIC, COOKIE = COOKIE, STREAM_HEADER = STREAM_HEADER,
    STREAM_CHECK = STREAM_CHECK, CODE = CODE, STAT = STAT, PART = PART, WIDE = WIDE, NO_FLOW_CONTROL = NO_FLOW_CONTROL,
    REPLY = REPLY, SWITCH = SWITCH, FIRST_CONTROL = FIRST_CONTROL, LAST_CONTROL = LAST_CONTROL, EMPTY = EMPTY,
    ACK = ACK, LOGICAL = LOGICAL, WTASKQ = WTASKQ, OPS = OPS, COMMANDS = COMMANDS, FAULTS = FAULTS, LOGIC = LOGIC,
    REPLIES = REPLIES, PRESENCES = PRESENCES, STREAM_STATES = STREAM_STATES, MDIR_VERSION = MDIR_VERSION,
    MDIR_MAX_CONTENTS = MDIR_MAX_CONTENTS, U4 = U4, U8 = U8, STR = STR, MDIR_KINDS = MDIR_KINDS,
    MDIR_ITEMS = MDIR_ITEMS, MAX_DATA = MAX_DATA, DEFER = DEFER, READ = READ,
}
