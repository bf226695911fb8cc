---@meta
-- The part of Wireshark's Lua interface that mbcf.lua uses, for type checkers and editors.

---@class Tvb
---@field len fun(self: Tvb): integer
---@field reported_len fun(self: Tvb): integer
---@field raw fun(self: Tvb, offset: integer, len: integer): string
---@overload fun(offset: integer, len: integer): TvbRange

---@class TvbRange
---@field range fun(self: TvbRange, offset: integer, len: integer): TvbRange
---@field uint fun(self: TvbRange): integer
---@field le_uint fun(self: TvbRange): integer
---@field le_int fun(self: TvbRange): integer
---@field le_uint64 fun(self: TvbRange): UInt64
---@field ipv4 fun(self: TvbRange): userdata
---@field ipv6 fun(self: TvbRange): userdata
---@field raw fun(self: TvbRange): string
---@field bytes fun(self: TvbRange): ByteArray

---@class TreeItem
---@field add fun(self: TreeItem, what: ProtoField|Proto|TvbRange, ...: any): TreeItem
---@field add_le fun(self: TreeItem, field: ProtoField, range: TvbRange): TreeItem
---@field add_packet_field fun(self: TreeItem, field: ProtoField, range: TvbRange, encoding: integer): TreeItem
---@field add_proto_expert_info fun(self: TreeItem, expert: ProtoExpert, ...: string): TreeItem
---@field set_text fun(self: TreeItem, text: string): TreeItem
---@field append_text fun(self: TreeItem, text: string): TreeItem
---@field set_len fun(self: TreeItem, len: integer): TreeItem
---@field set_generated fun(self: TreeItem): TreeItem

---@class Column
---@field set fun(self: Column, text: string)

---@class Pinfo
---@field number integer
---@field rel_ts number
---@field visited boolean
---@field in_error_pkt boolean
---@field src userdata
---@field dst userdata
---@field src_port integer
---@field dst_port integer
---@field desegment_offset integer
---@field desegment_len integer
---@field conversation Proto
---@field cols { protocol: Column, info: Column }

---@class Proto
---@field prefs table<string, any>
---@field fields table<string, ProtoField>
---@field experts table<string, ProtoExpert>
---@field init fun()
---@field dissector fun(tvb: Tvb, pinfo: Pinfo, root: TreeItem): integer
---@field register_heuristic fun(self: Proto, list: string, try: fun(tvb: Tvb, pinfo: Pinfo, root: TreeItem): boolean)

---@type fun(name: string, description: string): Proto
Proto = nil

---@class ProtoField

---@type table<string, fun(name: string, label: string, ...: any): ProtoField>
ProtoField = nil

---@class ProtoExpert
---@field new fun(name: string, label: string, group: integer, severity: integer): ProtoExpert
ProtoExpert = {}

---@class UInt64
---@field new fun(value: integer): UInt64
---@field tonumber fun(self: UInt64): integer
---@field tohex fun(self: UInt64): string
---@operator add(UInt64): UInt64
---@operator sub(UInt64): UInt64
---@operator div(UInt64): UInt64
---@operator mod(UInt64): UInt64
UInt64 = {}

---@class ByteArray
---@field new fun(): ByteArray
---@field len fun(self: ByteArray): integer
---@field prepend fun(self: ByteArray, other: ByteArray)
---@field tvb fun(self: ByteArray, name: string): Tvb
ByteArray = {}

---@class DissectorTable
---@field get fun(name: string): DissectorTable
---@field add fun(self: DissectorTable, key: integer, proto: Proto)
DissectorTable = {}

---@type { new: fun(seconds: integer, nanoseconds: integer): userdata }
NSTime = nil

---@type { bool: fun(label: string, default: boolean, description: string): userdata }
Pref = nil

---@type { NONE: integer, DEC: integer, HEX: integer, UTC: integer }
base = nil

---@type { NONE: integer, REQUEST: integer, RESPONSE: integer }
frametype = nil

---@type { group: table<string, integer>, severity: table<string, integer> }
expert = nil

---@type integer
ENC_UTF_8 = nil

---@type integer
DESEGMENT_ONE_MORE_SEGMENT = nil
