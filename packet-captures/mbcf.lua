-- A Wireshark dissector for MBCF, over Ethernet, UDP and TCP. Its parts are in the folder mbcf, and the script
-- `bundle` joins them into one file to install. docs/wireshark.md lists the fields, and docs/protocol.md
-- describes the frames.
--
-- Wireshark has Lua 5.2 or 5.4, by its version, so this uses its `bit` library and no bitwise operators.

local folder = debug.getinfo(1, "S").source:match("^@(.*[/\\])") or ""
package.path = package.path .. ";" .. folder .. "?.lua"

local protocols = require("mbcf.protocols")
local mbcf, mbcf_udp, mbcf_tcp = protocols.mbcf, protocols.mbcf_udp, protocols.mbcf_tcp
local numbers = require("mbcf.numbers")
local dissect_if_ours = require("mbcf.link").dissect_if_ours
local dissect_if_stream = require("mbcf.stream").dissect_if_stream

mbcf_tcp:register_heuristic("tcp", dissect_if_stream)
DissectorTable.get("tcp.port"):add(numbers.USUAL_PORT, mbcf_tcp)
DissectorTable.get("ethertype"):add(numbers.ETHER_TYPE, mbcf)
DissectorTable.get("udp.port"):add(numbers.USUAL_PORT, mbcf_udp)
mbcf_udp:register_heuristic("udp", dissect_if_ours)
