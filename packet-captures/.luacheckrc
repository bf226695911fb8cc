-- What every Lua from 5.1 on has, and what Wireshark adds.
std = "min"
max_line_length = 120
read_globals = {
    "base", "bit", "ByteArray", "DESEGMENT_ONE_MORE_SEGMENT", "DissectorTable", "ENC_UTF_8", "expert",
    "frametype", "NSTime", "Pref", "Proto", "ProtoExpert", "ProtoField", "UInt64",
}
