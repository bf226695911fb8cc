//! The forms of `fi_msg`, `fi_tagged` and `fi_rma`.
//!
//! All three have the same four forms, and differ only in the words that follow the peer: none, a
//! tag, or an offset and a key. Each macro makes an entry point of one form. It is given the name of
//! the word for the peer's completion queue, if there is one, and what to do with the [`Call`] and
//! the other words.

use super::call::Call;
use crate::abi::*;
use crate::segments::segment;

/// One buffer, as in `fi_send`.
macro_rules! buffer {
    ($($data:ident,)? |$call:ident $(, $word:ident)*| $start:expr) => {{
        unsafe extern "C" fn buffer(
            ep: Ep, start: Opaque, len: usize, _: Opaque,
            $($data: u64,)? peer: FiAddr, $($word: u64,)* context: Opaque,
        ) -> isize {
            let memory = segment(start, len);
            // SAFETY: the contract.
            let $call = unsafe { Call::new(ep, &memory, peer, context) };
            $start
        }
        buffer
    }};
}

/// A list of buffers, as in `fi_sendv`.
macro_rules! vector {
    (|$call:ident $(, $word:ident)*| $start:expr) => {{
        unsafe extern "C" fn vector(
            ep: Ep, iov: Iov, _: Opaque, count: usize,
            peer: FiAddr, $($word: u64,)* context: Opaque,
        ) -> isize {
            // SAFETY: the contract.
            let $call = unsafe { Call::new(ep, items(iov, count), peer, context) };
            $start
        }
        vector
    }};
}

/// One buffer that the program may use again at once, as in `fi_inject`.
macro_rules! inject {
    ($($data:ident,)? |$call:ident $(, $word:ident)*| $start:expr) => {{
        unsafe extern "C" fn inject(
            ep: Ep, start: Opaque, len: usize,
            $($data: u64,)? peer: FiAddr, $($word: u64,)*
        ) -> isize {
            let memory = segment(start, len);
            // SAFETY: the contract.
            let $call = unsafe { Call::inject(ep, &memory, peer) };
            $start
        }
        inject
    }};
}

/// A structure that holds all but the flags, as in `fi_sendmsg`.
macro_rules! message {
    (|$call:ident, $msg:ident: $kind:ty| $start:expr) => {{
        unsafe extern "C" fn message(ep: Ep, $msg: *const $kind, flags: u64) -> isize {
            // SAFETY: the contract, for the structure and all that it points to.
            unsafe {
                let $msg = &*$msg;
                let memory = items($msg.msg_iov, $msg.iov_count);
                let $call =
                    Call::new(ep, memory, $msg.addr, $msg.context).flagged(flags, $msg.data);
                $start
            }
        }
        message
    }};
}

pub(crate) const MSG_OPS: MsgOps = MsgOps {
    size: size_of::<MsgOps>(),
    recv: buffer!(|call| call.receive(None)),
    recvv: vector!(|call| call.receive(None)),
    recvmsg: message!(|call, msg: Msg| call.receive(None)),
    send: buffer!(|call| call.send(None)),
    sendv: vector!(|call| call.send(None)),
    sendmsg: message!(|call, msg: Msg| call.send(None)),
    inject: inject!(|call| call.send(None)),
    senddata: buffer!(data, |call| call.with_data(data).send(None)),
    injectdata: inject!(data, |call| call.with_data(data).send(None)),
};

pub(crate) const TAGGED_OPS: TaggedOps = TaggedOps {
    size: size_of::<TaggedOps>(),
    recv: buffer!(|call, tag, ignore| call.receive(Some((tag, ignore)))),
    recvv: vector!(|call, tag, ignore| call.receive(Some((tag, ignore)))),
    recvmsg: message!(|call, msg: MsgTagged| call.receive(Some((msg.tag, msg.ignore)))),
    send: buffer!(|call, tag| call.send(Some(tag))),
    sendv: vector!(|call, tag| call.send(Some(tag))),
    sendmsg: message!(|call, msg: MsgTagged| call.send(Some(msg.tag))),
    inject: inject!(|call, tag| call.send(Some(tag))),
    senddata: buffer!(data, |call, tag| call.with_data(data).send(Some(tag))),
    injectdata: inject!(data, |call, tag| call.with_data(data).send(Some(tag))),
};

pub(crate) const RMA_OPS: RmaOps = RmaOps {
    size: size_of::<RmaOps>(),
    read: buffer!(|call, at, key| call.read(at, key)),
    readv: vector!(|call, at, key| call.read(at, key)),
    readmsg: message!(|call, msg: MsgRma| call.access(msg, Call::read)),
    write: buffer!(|call, at, key| call.write(at, key)),
    writev: vector!(|call, at, key| call.write(at, key)),
    writemsg: message!(|call, msg: MsgRma| call.access(msg, Call::write)),
    inject: inject!(|call, at, key| call.write(at, key)),
    writedata: buffer!(data, |call, at, key| call.with_data(data).write(at, key)),
    injectdata: inject!(data, |call, at, key| call.with_data(data).write(at, key)),
};
