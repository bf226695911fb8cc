//! What a task has moved.

use mbcf_proto::Request;

/// One task's totals. The bytes are its data alone, with no headers or repeats.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Traffic {
    /// Operations that it handed in.
    pub operations: u64,
    /// Commands carried out on it.
    pub commands_served: u64,
    /// Bytes that left its memory.
    pub bytes_sent: u64,
    /// Bytes that came into it.
    pub bytes_received: u64,
}

impl Traffic {
    #[inline]
    pub(crate) fn count_operation(&mut self, request: &Request, len: u64) {
        self.operations += 1;
        self.bytes_sent += len * u64::from(request.command.op.sends_data());
        self.bytes_received += len * u64::from(request.returns_data());
    }

    #[inline]
    pub(crate) fn count_served(&mut self, request: &Request) {
        let len = u64::from(request.size);
        self.commands_served += 1;
        self.bytes_received += len * u64::from(request.command.op.sends_data());
        self.bytes_sent += len * u64::from(request.returns_data());
    }
}
