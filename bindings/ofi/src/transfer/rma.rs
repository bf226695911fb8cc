//! Reading and writing registered memory.

use mbcf_match::WindowKey;

use super::call::Call;
use crate::abi::*;

impl Call<'_> {
    #[inline]
    pub fn read(&self, offset: u64, key: u64) -> isize {
        self.transmit(FI_RMA | FI_READ, |call| {
            let (from, into) = (WindowKey(key).at(offset), self.memory.buffer(0));
            call.endpoint.inner.read(call.peer, from, into, call.token);
            Ok(())
        })
    }

    #[inline]
    pub fn write(&self, offset: u64, key: u64) -> isize {
        self.transmit(FI_RMA | FI_WRITE, |call| {
            let token = call.token_for(self.memory.len())?;
            let (to, from) = (WindowKey(key).at(offset), self.memory.buffer(call.flags));
            (call.endpoint.inner).write(call.peer, to, from, self.data, token);
            Ok(())
        })
    }

    /// Starts a read or a write of the one remote segment that `msg` may name.
    ///
    /// # Safety
    ///
    /// The contract, for what `msg` points to.
    pub unsafe fn access(&self, msg: &MsgRma, start: fn(&Self, u64, u64) -> isize) -> isize {
        // SAFETY: the caller's promise.
        match unsafe { items(msg.rma_iov, msg.rma_iov_count) } {
            [remote] if remote.len >= self.memory.len() => start(self, remote.addr, remote.key),
            _ => -FI_EINVAL as isize,
        }
    }
}
