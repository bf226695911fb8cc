//! PBoxes from bare numbers, for the C interface.

use mbcf_proto::Command;

use super::{Data, PBox};
use crate::Handle;

/// An operation as the guide's PBox gives it. The engine checks every address.
#[derive(Clone, Copy, Debug)]
pub struct Fields {
    /// The operation, its options and its level.
    pub command: Command,
    /// The target, whose size is the operation's length.
    pub target: Handle,
    /// A second address in the target, an opcode or an offset.
    pub addr2: u64,
    /// A flag value, an addend, an expected value or `dst_ctx`.
    pub addr3: u64,
    /// The sender's logical address for what comes back, or 0.
    pub result: u64,
    /// The sender's logical address for the status, or 0.
    pub status: u64,
}

#[doc(hidden)]
impl<'a> PBox<'a> {
    /// The operation that `fields` describe.
    #[inline]
    pub fn from_fields(fields: Fields, data: Data<'a>) -> Self {
        let len = fields.target.size() as usize;
        let mut pbox = Self::new(fields.command.op, fields.target, len, data.0);
        pbox.command = fields.command;
        pbox.fetches = fields.result != 0;
        pbox.descriptor.addr2 = fields.addr2;
        pbox.descriptor.addr3 = fields.addr3;
        pbox.descriptor.result = fields.result;
        pbox.descriptor.status = fields.status;
        pbox
    }

    /// The logical address of its status word, if it has one.
    pub fn status_addr(&self) -> Option<u64> {
        Some(self.descriptor.status).filter(|addr| *addr != 0)
    }
}
