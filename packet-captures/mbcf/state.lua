-- The state of one frame.

local experts = require("mbcf.fields").experts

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

---Runs `step`, and marks the frame if it throws a `Stop`. Other errors are bugs, and pass on.
---@param frame Frame
---@param step function
---@param ... any
---@return boolean finished
local function guarded(frame, step, ...)
    local finished, stop = pcall(step, ...)
    if finished then
        return true
    elseif type(stop) ~= "table" then
        error(stop, 0)
    end
    local tag = stop.mark == "truncated" and "Truncated" or "Malformed"
    mark(frame, frame.tree, stop.mark, tag, tag .. ": " .. stop.why)
    return false
end

return { new_frame = new_frame, mark = mark, guarded = guarded }
