-- The Info column.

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

return { info = info }
