//! `fi_rma`: reading and writing registered memory.

use mbcf_match::{Place, WindowKey};

use super::call::Call;
use crate::abi::*;
use crate::segments::segment;

pub(crate) const RMA_OPS: RmaOps = RmaOps {
    size: size_of::<RmaOps>(),
    read,
    readv,
    readmsg,
    write,
    writev,
    writemsg,
    inject,
    writedata,
    injectdata,
};

/// Defines forms that differ only in their direction, in how they name their memory, and in
/// whether they have a word for the peer's completion queue.
macro_rules! forms {
    ($($name:ident($($argument:tt: $kind:ty),*) => $start:ident($memory:expr $(, $data:ident)?);)*) => {$(
        unsafe extern "C" fn $name(
            ep: Ep,
            $($argument: $kind,)*
            peer: FiAddr,
            offset: u64,
            key: u64,
            context: Opaque,
        ) -> isize {
            let place = WindowKey(key).at(offset);
            // SAFETY: the contract.
            unsafe { Call::new(ep, $memory, peer, context)$(.with_data($data))?.$start(place) }
        }
    )*};
}

forms! {
    read(start: Opaque, len: usize, _: Opaque) => read(&segment(start, len));
    readv(iov: Iov, _: Opaque, count: usize) => read(items(iov, count));
    write(start: Opaque, len: usize, _: Opaque) => write(&segment(start, len));
    writev(iov: Iov, _: Opaque, count: usize) => write(items(iov, count));
    writedata(start: Opaque, len: usize, _: Opaque, data: u64) => write(&segment(start, len), data);
}

unsafe extern "C" fn readmsg(ep: Ep, msg: *const MsgRma, flags: u64) -> isize {
    // SAFETY: the contract.
    unsafe { described(ep, &*msg, flags, Call::read) }
}

unsafe extern "C" fn writemsg(ep: Ep, msg: *const MsgRma, flags: u64) -> isize {
    // SAFETY: the contract.
    unsafe { described(ep, &*msg, flags, Call::write) }
}

unsafe extern "C" fn inject(
    ep: Ep,
    start: Opaque,
    len: usize,
    peer: FiAddr,
    offset: u64,
    key: u64,
) -> isize {
    // SAFETY: the contract.
    unsafe { Call::inject(ep, &segment(start, len), peer).write(WindowKey(key).at(offset)) }
}

unsafe extern "C" fn injectdata(
    ep: Ep,
    start: Opaque,
    len: usize,
    data: u64,
    peer: FiAddr,
    offset: u64,
    key: u64,
) -> isize {
    // SAFETY: the contract.
    unsafe {
        Call::inject(ep, &segment(start, len), peer)
            .with_data(data)
            .write(WindowKey(key).at(offset))
    }
}

/// # Safety
///
/// The contract, for `ep` and what `msg` points to.
unsafe fn described<'a>(
    ep: Ep,
    msg: &'a MsgRma,
    flags: u64,
    start: fn(&Call<'a>, Place) -> isize,
) -> isize {
    // SAFETY: the caller's promise.
    let (call, remote) = unsafe {
        let call = Call::new(ep, items(msg.msg_iov, msg.iov_count), msg.addr, msg.context);
        (
            call.flagged(flags, msg.data),
            items(msg.rma_iov, msg.rma_iov_count),
        )
    };
    match remote {
        [remote] if remote.len >= call.memory.len() => {
            start(&call, WindowKey(remote.key).at(remote.addr))
        }
        _ => -FI_EINVAL as isize,
    }
}

impl Call<'_> {
    #[inline]
    fn read(&self, from: Place) -> isize {
        self.transmit(FI_RMA | FI_READ, |call| {
            call.endpoint
                .inner
                .read(call.peer, from, self.memory.buffer(0), call.token);
            Ok(())
        })
    }

    #[inline]
    fn write(&self, to: Place) -> isize {
        self.transmit(FI_RMA | FI_WRITE, |call| {
            let token = call.token_for(self.memory.len())?;
            call.endpoint.inner.write(
                call.peer,
                to,
                self.memory.buffer(call.flags),
                self.data,
                token,
            );
            Ok(())
        })
    }
}
