//! The forms of `fi_atomic`.
//!
//! A plain, a fetching and a comparing operation have the same three forms, and differ only in the
//! memory that follows the operands: none, results, or comparands and results. Each macro makes an
//! entry point of one form, and is given names for the arguments that describe that memory.

use std::ffi::c_int;

use mbcf_match::WindowKey;

use super::atomic::valid;
use super::call::Call;
use crate::abi::*;

/// Single buffers, which all have `count` elements, as in `fi_atomic`.
macro_rules! buffer {
    ($($other:ident),*) => {{
        unsafe extern "C" fn buffer(
            ep: Ep, operands: Opaque, count: usize, _: Opaque, $($other: Opaque, _: Opaque,)*
            peer: FiAddr, offset: u64, key: u64, datatype: c_int, op: c_int, context: Opaque,
        ) -> isize {
            let (at, run) = (WindowKey(key).at(offset), |addr| [Ioc { addr, count }]);
            // SAFETY: the contract.
            unsafe {
                let call = Call::new(ep, &[], peer, context);
                call.atomic(at, (datatype, op), &run(operands), &[$(&run($other)),*])
            }
        }
        buffer
    }};
}

/// Lists of buffers, as in `fi_atomicv`.
macro_rules! vector {
    ($($other:ident, $others:ident);*) => {{
        unsafe extern "C" fn vector(
            ep: Ep, operands: Iocs, _: Opaque, count: usize, $($other: Iocs, _: Opaque, $others: usize,)*
            peer: FiAddr, offset: u64, key: u64, datatype: c_int, op: c_int, context: Opaque,
        ) -> isize {
            let at = WindowKey(key).at(offset);
            // SAFETY: the contract.
            unsafe {
                let call = Call::new(ep, &[], peer, context);
                call.atomic(at, (datatype, op), items(operands, count), &[$(items($other, $others)),*])
            }
        }
        vector
    }};
}

/// A structure that holds all but the flags and the other lists, as in `fi_atomicmsg`.
macro_rules! message {
    ($($other:ident, $others:ident);*) => {{
        unsafe extern "C" fn message(
            ep: Ep, msg: *const MsgAtomic, $($other: Iocs, _: Opaque, $others: usize,)* flags: u64,
        ) -> isize {
            // SAFETY: the contract.
            unsafe { described(ep, &*msg, &[$(items($other, $others)),*], flags) }
        }
        message
    }};
}

pub(crate) const ATOMIC_OPS: AtomicOps = AtomicOps {
    size: size_of::<AtomicOps>(),
    write: buffer!(),
    writev: vector!(),
    writemsg: message!(),
    inject,
    readwrite: buffer!(results),
    readwritev: vector!(results, result_count),
    readwritemsg: message!(results, result_count),
    compwrite: buffer!(comparands, results),
    compwritev: vector!(comparands, compare_count; results, result_count),
    compwritemsg: message!(comparands, compare_count; results, result_count),
    writevalid: valid::<0>,
    readwritevalid: valid::<FI_FETCH_ATOMIC>,
    compwritevalid: valid::<FI_COMPARE_ATOMIC>,
};

unsafe extern "C" fn inject(
    ep: Ep,
    addr: Opaque,
    count: usize,
    peer: FiAddr,
    offset: u64,
    key: u64,
    datatype: c_int,
    op: c_int,
) -> isize {
    let (at, operands) = (WindowKey(key).at(offset), [Ioc { addr, count }]);
    // SAFETY: the contract.
    unsafe { Call::inject(ep, &[], peer).atomic(at, (datatype, op), &operands, &[]) }
}

/// # Safety
///
/// The contract, for `ep`, the memory and what `msg` points to.
unsafe fn described(ep: Ep, msg: &MsgAtomic, others: &[&[Ioc]], flags: u64) -> isize {
    // SAFETY: the caller's promise.
    unsafe {
        let [remote] = items(msg.rma_iov, msg.rma_iov_count) else {
            return -FI_EINVAL as isize;
        };
        // FI_ATOMIC_READ needs no operands.
        let operands = match msg.msg_iov.is_null() {
            true => &[],
            false => items(msg.msg_iov, msg.iov_count),
        };
        let at = WindowKey(remote.key).at(remote.addr);
        Call::new(ep, &[], msg.addr, msg.context)
            .flagged(flags, msg.data)
            .atomic(at, (msg.datatype, msg.op), operands, others)
    }
}
