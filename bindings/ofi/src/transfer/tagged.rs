//! The forms of `fi_tagged`.

use super::call::Call;
use crate::abi::*;
use crate::segments::segment;

pub(crate) const TAGGED_OPS: TaggedOps = TaggedOps {
    size: size_of::<TaggedOps>(),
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
    tag: u64,
    ignore: u64,
    context: Opaque,
) -> isize {
    // SAFETY: the contract.
    unsafe { Call::new(ep, &segment(start, len), peer, context).receive(Some((tag, ignore))) }
}

unsafe extern "C" fn recvv(
    ep: Ep,
    iov: Iov,
    _: Opaque,
    count: usize,
    peer: FiAddr,
    tag: u64,
    ignore: u64,
    context: Opaque,
) -> isize {
    // SAFETY: the contract.
    unsafe { Call::new(ep, items(iov, count), peer, context).receive(Some((tag, ignore))) }
}

unsafe extern "C" fn recvmsg(ep: Ep, msg: *const MsgTagged, flags: u64) -> isize {
    // SAFETY: the contract.
    unsafe {
        let msg = &*msg;
        Call::new(ep, items(msg.msg_iov, msg.iov_count), msg.addr, msg.context)
            .flagged(flags, msg.data)
            .receive(Some((msg.tag, msg.ignore)))
    }
}

unsafe extern "C" fn send(
    ep: Ep,
    start: Opaque,
    len: usize,
    _: Opaque,
    peer: FiAddr,
    tag: u64,
    context: Opaque,
) -> isize {
    // SAFETY: the contract.
    unsafe { Call::new(ep, &segment(start, len), peer, context).send(Some(tag)) }
}

unsafe extern "C" fn sendv(
    ep: Ep,
    iov: Iov,
    _: Opaque,
    count: usize,
    peer: FiAddr,
    tag: u64,
    context: Opaque,
) -> isize {
    // SAFETY: the contract.
    unsafe { Call::new(ep, items(iov, count), peer, context).send(Some(tag)) }
}

unsafe extern "C" fn sendmsg(ep: Ep, msg: *const MsgTagged, flags: u64) -> isize {
    // SAFETY: the contract.
    unsafe {
        let msg = &*msg;
        Call::new(ep, items(msg.msg_iov, msg.iov_count), msg.addr, msg.context)
            .flagged(flags, msg.data)
            .send(Some(msg.tag))
    }
}

unsafe extern "C" fn inject(ep: Ep, start: Opaque, len: usize, peer: FiAddr, tag: u64) -> isize {
    // SAFETY: the contract.
    unsafe { Call::inject(ep, &segment(start, len), peer).send(Some(tag)) }
}

unsafe extern "C" fn senddata(
    ep: Ep,
    start: Opaque,
    len: usize,
    _: Opaque,
    data: u64,
    peer: FiAddr,
    tag: u64,
    context: Opaque,
) -> isize {
    // SAFETY: the contract.
    unsafe {
        Call::new(ep, &segment(start, len), peer, context)
            .with_data(data)
            .send(Some(tag))
    }
}

unsafe extern "C" fn injectdata(
    ep: Ep,
    start: Opaque,
    len: usize,
    data: u64,
    peer: FiAddr,
    tag: u64,
) -> isize {
    // SAFETY: the contract.
    unsafe {
        Call::inject(ep, &segment(start, len), peer)
            .with_data(data)
            .send(Some(tag))
    }
}
