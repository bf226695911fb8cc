-- Links.

local protocols = require("mbcf.protocols")
local mbcf, mbcf_udp = protocols.mbcf, protocols.mbcf_udp
local numbers = require("mbcf.numbers")
local fields = require("mbcf.fields").fields
local dissect_frame = require("mbcf.frame").dissect_frame
local info = require("mbcf.info").info

---@param tvb Tvb
---@param at integer
---@return boolean? found Nothing if the capture ends too soon to tell
local function has_ether_type(tvb, at)
    if at + numbers.LENGTH_AT > tvb:len() then
        return nil
    end
    return tvb(at + numbers.TYPE_AT, 2):uint() == numbers.ETHER_TYPE
end

---@param tvb Tvb
---@param pinfo Pinfo
---@param root TreeItem
---@param on_udp boolean
---@return integer consumed
local function dissect(tvb, pinfo, root, on_udp)
    local frames = { dissect_frame(tvb, pinfo, root, on_udp and 0 or -numbers.LENGTH_AT) }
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
    if tvb:len() <= numbers.VERSION_AT or not has_ether_type(tvb, 0)
        or tvb(numbers.VERSION_AT, 1):uint() > numbers.SEALED_VERSION then
        return false
    end
    local size = numbers.COUNTED_FROM + tvb(numbers.LENGTH_AT, 2):le_uint()
    return size > numbers.BODY and size <= tvb:reported_len() and dissect(tvb, pinfo, root, true) > 0
end

return { dissect_if_ours = dissect_if_ours }
