-- Following a channel.
--
-- A request carries no number: it is numbered by its place in the channel. So the requests of each
-- frame are counted, and numbers spread along runs of frames from wherever one is known.

local mbcf = require("mbcf.protocols").mbcf
local WRAP = require("mbcf.numbers").WRAP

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
    flows = {}
    -- Another part holds this table too.
    for key in pairs(offers) do
        offers[key] = nil
    end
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

return { offers = offers, flow_between = flow_between }
