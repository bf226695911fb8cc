//! The commands of a frame, one after another.

use crate::command::REPLY;
use crate::cursor::{Reader, Writer};
use crate::envelope::BODY;
use crate::{Key, Malformed, Reply, Request, TaskId};

/// The code that changes the tasks for the commands after it in the frame.
const SWITCH: u32 = 0x100;

/// A whole body that holds no command. It makes a frame that is sequenced, and so acknowledged,
/// for the sake of its envelope alone.
pub const EMPTY: [u8; 4] = 0x200_u32.to_le_bytes();

/// Who sends a command, and to whom.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tasks {
    /// The sending task.
    pub source: TaskId,
    /// Its key; zero in a reply.
    pub source_key: Key,
    /// The task that the command is for.
    pub target: TaskId,
    /// Its key; zero in a reply.
    pub target_key: Key,
}

impl Tasks {
    /// The bytes that [`Tasks::emit_switch`] writes.
    pub const SWITCH_LEN: usize = 20;

    /// The tasks of a frame from `source` to `target` that needs no keys.
    pub fn keyless(source: TaskId, target: TaskId) -> Self {
        Self {
            source,
            target,
            ..Self::default()
        }
    }

    /// Makes these the tasks of the commands after `offset` in a frame. Returns the new end.
    #[inline]
    pub fn emit_switch(&self, frame: &mut [u8], offset: usize) -> usize {
        let mut out = Writer::new(frame, offset);
        out.u32(SWITCH);
        self.emit(&mut out);
        out.offset()
    }

    #[inline]
    pub(crate) fn emit(&self, out: &mut Writer<'_>) {
        out.u32(self.source.0);
        out.u32(self.source_key.0);
        out.u32(self.target.0);
        out.u32(self.target_key.0);
    }

    #[inline]
    pub(crate) fn parse(input: &mut Reader<'_>) -> Result<Self, Malformed> {
        Ok(Self {
            source: TaskId(input.u32()?),
            source_key: Key(input.u32()?),
            target: TaskId(input.u32()?),
            target_key: Key(input.u32()?),
        })
    }
}

/// One command of a frame, with its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Item<'a> {
    /// Something to do for the tasks that [`Body::tasks`] gives.
    Request(Request, &'a [u8]),
    /// An answer to a request of ours.
    Reply(Reply, &'a [u8]),
}

impl Item<'_> {
    /// Writes the command first in a frame, without its `len` bytes of data. Returns its end.
    ///
    /// # Panics
    ///
    /// If the frame has no room for it.
    pub fn emit_head(&self, len: usize, frame: &mut [u8]) -> usize {
        match self {
            Self::Request(request, _) => request.emit_fields(frame, BODY).offset(),
            Self::Reply(reply, _) => reply.emit_fields(len, frame, BODY).offset(),
        }
    }

    /// Reads what [`Item::emit_head`] wrote, if `head` is that for a command with `len` bytes of
    /// data. The item has none of them.
    pub fn parse_head(head: &[u8], len: usize) -> Option<Item<'static>> {
        let mut input = Reader::new(head, BODY);
        let word = input.u32().ok()?;
        let parsed = match word & REPLY {
            0 => Request::parse(word, &mut input).map(|(it, len)| (Item::Request(it, &[]), len)),
            _ => Reply::parse(word, &mut input).map(|(it, len)| (Item::Reply(it, &[]), len)),
        };
        let (item, data_len) = parsed.ok()?;
        (data_len == len && input.rest().is_empty()).then_some(item)
    }
}

/// An iterator over a frame's commands. It ends after the first error.
#[derive(Clone, Debug)]
pub struct Body<'a> {
    input: Reader<'a>,
    tasks: Tasks,
}

impl<'a> Body<'a> {
    /// Reads the commands in `bytes`, which followed a header that named `tasks`.
    #[inline]
    pub fn new(tasks: Tasks, bytes: &'a [u8]) -> Self {
        let commands = if bytes == EMPTY { &[] } else { bytes };
        let input = Reader::new(commands, BODY);
        Self { input, tasks }
    }

    /// The tasks of the command that was read last.
    #[inline]
    pub fn tasks(&self) -> &Tasks {
        &self.tasks
    }

    #[inline]
    fn parse(&mut self) -> Result<Item<'a>, Malformed> {
        let mut word = self.input.u32()?;
        if word == SWITCH {
            let tasks = Tasks::parse(&mut self.input)?;
            if tasks.source.lane() != self.tasks.source.lane() {
                return Err(Malformed::WrongLane);
            }
            self.tasks = tasks;
            word = self.input.u32()?;
        }
        if word & REPLY == 0 {
            let (request, len) = Request::parse(word, &mut self.input)?;
            Ok(Item::Request(request, self.input.data(len)?))
        } else {
            let (reply, len) = Reply::parse(word, &mut self.input)?;
            Ok(Item::Reply(reply, self.input.data(len)?))
        }
    }
}

impl<'a> Iterator for Body<'a> {
    type Item = Result<Item<'a>, Malformed>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.input.rest().is_empty() {
            return None;
        }
        Some(
            self.parse()
                .inspect_err(|_| self.input = Reader::new(&[], 0)),
        )
    }
}
