//! FIFOs and streams.

use mbcf_proto::{Fault, Op};

#[derive(Default)]
pub struct Queue {
    /// The buffer's size. It holds one byte less.
    pub size: usize,
    pub enrols: bool,
    pub cancelled: bool,
    /// A FIFO's contents.
    pub records: Vec<Vec<u8>>,
    /// A stream's contents.
    pub bytes: Vec<u8>,
}

impl Queue {
    pub(super) fn append(&mut self, op: Op, bytes: Vec<u8>) -> Result<(), Fault> {
        let normal = matches!(op, Op::FifoEager | Op::StreamEager);
        let retry = matches!(op, Op::FifoRetry | Op::StreamRetry);
        if normal && self.cancelled {
            return Err(Fault::Cancelled);
        }
        let padded = |record: &Vec<u8>| record.len().next_multiple_of(4);
        let needed = if op.is_stream() {
            bytes.len()
        } else {
            padded(&bytes)
        };
        if needed >= self.size {
            return Err(Fault::TooLarge);
        }
        let used = self.bytes.len() + self.records.iter().map(padded).sum::<usize>();
        let is_full = used + needed >= self.size;
        if normal || retry {
            self.cancelled = is_full;
        }
        match is_full {
            true => return Err(Fault::Full),
            false if op.is_stream() => self.bytes.extend(bytes),
            false => self.records.push(bytes),
        }
        Ok(())
    }

    pub(super) fn take(&mut self, limit: usize) -> Result<Vec<u8>, Fault> {
        match self.bytes.len().min(limit).min(65_536) {
            0 => Err(Fault::Empty),
            len => Ok(self.bytes.drain(..len).collect()),
        }
    }
}
