-- The protocol's numbers.

local numbers = {
    ETHER_TYPE = 0x6666, USUAL_PORT = 6666,
    GUIDE_VERSION = 0, VERSION = 1, SEALED_VERSION = 2,

    -- Offsets and sizes in a frame, which starts with an Ethernet header on UDP too.
    TYPE_AT = 12, LENGTH_AT = 14, COUNTED_FROM = 16, VERSION_AT = 20, BODY = 40,
    TRAILER = 32, SEAL = 40, TAG = 16, BLOCK_ALIGN = 16,

    MAX_FRAME = 16384, MAX_PART = 65536, TRACKS = 16, MAX_NODE = 0xffff, MAX_PORT = 0xffff,
    RAILS = 4, WRAP = 0x100000000,

    -- A TCP stream starts with the magic and a cookie. Each frame on it has a header of its own.
    MAGIC = "MBCFTCP1", COOKIE = 16, STREAM_HEADER = 64, STREAM_CHECK = 16, MAX_DATA = 524288,

    -- The command word.
    CODE = 0x3cf, STAT = 0x10, PART = 0x400, WIDE = 0x800, NO_FLOW_CONTROL = 0x8000, REPLY = 0x300000,
    SWITCH = 0x100, FIRST_CONTROL = 0x101, LAST_CONTROL = 0x1ff, EMPTY = 0x200,
    ACK = 0x101, READ = 0x06, LOGICAL = 0x4f, WTASKQ = 0x81, DEFER = 0x80000,

    MDIR_VERSION = 1, MDIR_MAX_CONTENTS = 0x1ffff,
    U4 = 1, U8 = 2, STR = 4,
}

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
numbers.OPS = {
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
numbers.COMMANDS = {
    [numbers.SWITCH] = "SWITCH", [numbers.EMPTY] = "EMPTY",
    [0x101] = "ACK", [0x102] = "OPEN", [0x103] = "ACCEPT", [0x104] = "RESET",
    [0x105] = "ANNOUNCE", [0x106] = "SEEK", [0x107] = "HERE", [0x108] = "REFER",
    [0x109] = "PROVE", [0x10a] = "PROOF", [0x10b] = "STREAM_ASK", [0x10c] = "STREAM_ANSWER",
    [0x10d] = "FRAGMENT", [0x10e] = "FRAGMENT_ACK", [0x10f] = "REFER_MAC",
}
for code, known in pairs(numbers.OPS) do
    numbers.COMMANDS[code] = known.name
end

---@type table<integer, string>
numbers.FAULTS = {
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
numbers.LOGIC = { [0] = "NOP", "AND", "OR", "XOR", "NOT", "NAND", "NOR", "XNOR" }
---@type table<integer, string>
numbers.REPLIES = { [0] = "Request", "W_REPLY", "R_REPLY", "A_REPLY" }
---@type table<integer, string>
numbers.PRESENCES = { [0] = "absent", "running", "stalled" }
---@type table<integer, string>
numbers.STREAM_STATES = { [0] = "listening", "open", "off", "no address", "port taken", "limit" }

---@type table<integer, string>
numbers.MDIR_KINDS = { [numbers.U4] = "U4", [numbers.U8] = "U8", [numbers.STR] = "Str" }
---@type table<integer, string>
numbers.MDIR_ITEMS = {
    [0] = "Entry", "Holds", "Gone", "Claim", "Vote", "Find", "Found", "Members", "Synced", "Leave",
    "Bequest",
}

return numbers
