//! The forms of `fi_msg`.

use super::call::Call;
use crate::abi::*;
use crate::segments::segment;

pub(crate) const MSG_OPS: MsgOps = MsgOps {
    size: size_of::<MsgOps>(),
    recv,
    recvv,
    recvmsg,
    send,
    sendv,
    sendmsg,
    inject,
    senddata,
    injectdata,
};

unsafe extern "C" fn recv(
    ep: Ep,
    start: Opaque,
    len: usize,
    _: Opaque,
    peer: FiAddr,
    context: Opaque,
) -> isize {
    // SAFETY: the contract.
    unsafe { Call::new(ep, &segment(start, len), peer, context).receive(None) }
}

unsafe extern "C" fn recvv(
    ep: Ep,
    iov: Iov,
    _: Opaque,
    count: usize,
    peer: FiAddr,
    context: Opaque,
) -> isize {
    // SAFETY: the contract.
    unsafe { Call::new(ep, items(iov, count), peer, context).receive(None) }
}

unsafe extern "C" fn recvmsg(ep: Ep, msg: *const Msg, flags: u64) -> isize {
    // SAFETY: the contract.
    unsafe {
        let msg = &*msg;
        Call::new(ep, items(msg.msg_iov, msg.iov_count), msg.addr, msg.context)
            .flagged(flags, msg.data)
            .receive(None)
    }
}

unsafe extern "C" fn send(
    ep: Ep,
    start: Opaque,
    len: usize,
    _: Opaque,
    peer: FiAddr,
    context: Opaque,
) -> isize {
    // SAFETY: the contract.
    unsafe { Call::new(ep, &segment(start, len), peer, context).send(None) }
}

unsafe extern "C" fn sendv(
    ep: Ep,
    iov: Iov,
    _: Opaque,
    count: usize,
    peer: FiAddr,
    context: Opaque,
) -> isize {
    // SAFETY: the contract.
    unsafe { Call::new(ep, items(iov, count), peer, context).send(None) }
}

unsafe extern "C" fn sendmsg(ep: Ep, msg: *const Msg, flags: u64) -> isize {
    // SAFETY: the contract.
    unsafe {
        let msg = &*msg;
        Call::new(ep, items(msg.msg_iov, msg.iov_count), msg.addr, msg.context)
            .flagged(flags, msg.data)
            .send(None)
    }
}

unsafe extern "C" fn inject(ep: Ep, start: Opaque, len: usize, peer: FiAddr) -> isize {
    // SAFETY: the contract.
    unsafe { Call::inject(ep, &segment(start, len), peer).send(None) }
}

unsafe extern "C" fn senddata(
    ep: Ep,
    start: Opaque,
    len: usize,
    _: Opaque,
    data: u64,
    peer: FiAddr,
    context: Opaque,
) -> isize {
    // SAFETY: the contract.
    unsafe {
        Call::new(ep, &segment(start, len), peer, context)
            .with_data(data)
            .send(None)
    }
}

unsafe extern "C" fn injectdata(
    ep: Ep,
    start: Opaque,
    len: usize,
    data: u64,
    peer: FiAddr,
) -> isize {
    // SAFETY: the contract.
    unsafe {
        Call::inject(ep, &segment(start, len), peer)
            .with_data(data)
            .send(None)
    }
}
