//! What client and server share for one test.
//!
//! The client leaves a [`Request`] in the server's FIFO, and gets an [`Answer`] in its own. Each
//! side exports fresh memory, so nothing from an earlier client can disturb the test.

use std::ops::Range;

use mbcf_user::{Data, Fifo, Handle, MAX_RECORD, PBox, Region, Result, Task};
use serde::{Deserialize, Serialize};

use super::test::Plan;

/// The 32-bit flag of the WRITE_F ping-pong.
pub const FLAG: usize = 0;
/// The 64-bit word of the FETCH_ADD test.
pub const COUNTER: usize = 8;
/// A 32-bit word that the client sets when it has finished.
pub const DONE: usize = 64;
/// Where data lands. As much room follows it for data to be sent or read from.
pub const INBOX: usize = PAGE;

pub const PAGE: usize = 4096;

/// A ping-pong sends messages up to this size as plain bytes, and longer ones as slices.
pub const SMALL: usize = 256;

#[derive(Serialize, Deserialize)]
pub struct Request {
    pub plan: Plan,
    pub client: Handles,
}

/// The server's handles, or why it will not run the test.
pub type Answer = Result<Handles, String>;

/// The handles of an [`End`], as they travel.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Handles {
    memory: [u8; Handle::BYTES],
    fifo: [u8; Handle::BYTES],
}

impl Handles {
    pub fn memory(self) -> Handle {
        Handle::from_bytes(self.memory)
    }

    pub fn fifo(self) -> Handle {
        Handle::from_bytes(self.fifo)
    }
}

/// One side's memory. Both sides lay it out alike.
pub struct End {
    pub memory: Region,
    pub fifo: Fifo,
    pub inbox: Range<usize>,
    pub outbox: Range<usize>,
}

impl End {
    pub fn export(task: &Task, size: usize) -> Result<Self> {
        let room = size.next_multiple_of(PAGE);
        Ok(Self {
            memory: task.export(INBOX + 2 * room)?,
            fifo: task.fifo(2 * size.min(MAX_RECORD) + PAGE)?,
            inbox: INBOX..INBOX + size,
            outbox: INBOX + room..INBOX + room + size,
        })
    }

    pub fn handles(&self) -> Handles {
        Handles {
            memory: self.memory.handle().to_bytes(),
            fifo: self.fifo.handle().to_bytes(),
        }
    }

    /// Posts a message of the WRITE_F ping-pong: the bytes of `range`, which `small` repeats if
    /// there are no more than [`SMALL`].
    #[inline]
    pub fn ping(&self, to: Handle, small: &[u8], range: &Range<usize>, serial: u32) -> Result<()> {
        let data: Data<'_> = match range.len() {
            ..=SMALL => small.into(),
            _ => self.memory.slice(range.clone()).into(),
        };
        let pbox = PBox::write_flag(to.at(INBOX), data, to.at(FLAG), serial);
        self.memory.task().post(&pbox)
    }
}
