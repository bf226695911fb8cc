//! A reply's payload.

use crate::command::REPLY_SHIFT;
use crate::cursor::{Reader, Writer};
use crate::{Command, Fault, Malformed, Serial, Status};

/// The answer to a request, or one piece of it.
///
/// It names no address: the sender remembers where its own request said to put the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reply {
    /// The command that is answered.
    pub command: Command,
    /// The request's number: its place among all the requests of the channel.
    pub number: Serial,
    /// How the request ended, or `None` if more data follows.
    pub status: Option<Status>,
}

impl Reply {
    /// The bytes of the command word and fields.
    pub const OVERHEAD: usize = 16;

    /// Writes the reply at `offset` in a frame. Returns room for `len` bytes, and its end.
    ///
    /// # Panics
    ///
    /// If the frame has less room than [`Reply::OVERHEAD`] and the padded data need.
    #[inline]
    pub fn emit<'f>(
        &self,
        len: usize,
        frame: &'f mut [u8],
        offset: usize,
    ) -> (&'f mut [u8], usize) {
        self.emit_fields(len, frame, offset).data(len)
    }

    #[inline]
    pub(crate) fn emit_fields<'f>(
        &self,
        len: usize,
        frame: &'f mut [u8],
        offset: usize,
    ) -> Writer<'f> {
        let mut out = Writer::new(frame, offset);
        out.u32(self.command.word() | (self.command.op.class() as u32) << REPLY_SHIFT);
        out.u32(self.number.0);
        out.u32(self.status.map_or(0, Fault::encode).cast_unsigned());
        out.u32(len as u32);
        out
    }

    /// Reads the fields that follow the command `word`. Also returns how much data comes next.
    #[inline]
    pub(crate) fn parse(word: u32, input: &mut Reader<'_>) -> Result<(Self, usize), Malformed> {
        let reply = Self {
            command: Command::from_word(word).ok_or(Malformed::UnknownCommand)?,
            number: Serial(input.u32()?),
            status: match input.u32()?.cast_signed() {
                0 => None,
                code => Some(Fault::decode(code)),
            },
        };
        Ok((reply, input.u32()? as usize))
    }
}
