//! The forms of `fi_atomic`.

use std::ffi::c_int;

use mbcf_match::WindowKey;

use super::atomic::valid;
use super::call::Call;
use crate::abi::*;

pub(crate) const ATOMIC_OPS: AtomicOps = AtomicOps {
    size: size_of::<AtomicOps>(),
    write,
    writev,
    writemsg,
    inject,
    readwrite,
    readwritev,
    readwritemsg,
    compwrite,
    compwritev,
    compwritemsg,
    writevalid: valid::<0>,
    readwritevalid: valid::<FI_FETCH_ATOMIC>,
    compwritevalid: valid::<FI_COMPARE_ATOMIC>,
};

fn run(addr: Opaque, count: usize) -> [Ioc; 1] {
    [Ioc { addr, count }]
}

/// Defines forms that differ only in how they name their operands, comparands and results.
macro_rules! forms {
    ($($name:ident($($argument:tt: $kind:ty),* $(,)?) => $operands:expr, $comparands:expr, $results:expr;)*) => {$(
        unsafe extern "C" fn $name(
            ep: Ep,
            $($argument: $kind,)*
            peer: FiAddr,
            offset: u64,
            key: u64,
            datatype: c_int,
            op: c_int,
            context: Opaque,
        ) -> isize {
            let at = WindowKey(key).at(offset);
            // SAFETY: the contract.
            unsafe {
                Call::new(ep, &[], peer, context).atomic(at, (datatype, op), $operands, $comparands, $results)
            }
        }
    )*};
}

forms! {
    write(start: Opaque, count: usize, _: Opaque) => &run(start, count), None, None;
    writev(operands: Iocs, _: Opaque, count: usize) => items(operands, count), None, None;
    readwrite(start: Opaque, count: usize, _: Opaque, result: Opaque, _: Opaque)
        => &run(start, count), None, Some(&run(result, count));
    readwritev(operands: Iocs, _: Opaque, count: usize, results: Iocs, _: Opaque, result_count: usize)
        => items(operands, count), None, Some(items(results, result_count));
    compwrite(start: Opaque, count: usize, _: Opaque, comparand: Opaque, _: Opaque, result: Opaque, _: Opaque)
        => &run(start, count), Some(&run(comparand, count)), Some(&run(result, count));
    compwritev(
        operands: Iocs, _: Opaque, count: usize,
        comparands: Iocs, _: Opaque, compare_count: usize,
        results: Iocs, _: Opaque, result_count: usize,
    ) => items(operands, count), Some(items(comparands, compare_count)), Some(items(results, result_count));
}

unsafe extern "C" fn inject(
    ep: Ep,
    start: Opaque,
    count: usize,
    peer: FiAddr,
    offset: u64,
    key: u64,
    datatype: c_int,
    op: c_int,
) -> isize {
    let (at, operands) = (WindowKey(key).at(offset), run(start, count));
    // SAFETY: the contract.
    unsafe { Call::inject(ep, &[], peer).atomic(at, (datatype, op), &operands, None, None) }
}

unsafe extern "C" fn writemsg(ep: Ep, msg: *const MsgAtomic, flags: u64) -> isize {
    // SAFETY: the contract.
    unsafe { described(ep, &*msg, None, None, flags) }
}

unsafe extern "C" fn readwritemsg(
    ep: Ep,
    msg: *const MsgAtomic,
    results: Iocs,
    _: Opaque,
    count: usize,
    flags: u64,
) -> isize {
    // SAFETY: the contract.
    unsafe { described(ep, &*msg, None, Some(items(results, count)), flags) }
}

unsafe extern "C" fn compwritemsg(
    ep: Ep,
    msg: *const MsgAtomic,
    comparands: Iocs,
    _: Opaque,
    compare_count: usize,
    results: Iocs,
    _: Opaque,
    result_count: usize,
    flags: u64,
) -> isize {
    // SAFETY: the contract.
    unsafe {
        let comparands = items(comparands, compare_count);
        let results = items(results, result_count);
        described(ep, &*msg, Some(comparands), Some(results), flags)
    }
}

/// # Safety
///
/// The contract, for `ep`, the memory and what `msg` points to.
unsafe fn described(
    ep: Ep,
    msg: &MsgAtomic,
    comparands: Option<&[Ioc]>,
    results: Option<&[Ioc]>,
    flags: u64,
) -> isize {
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
            .atomic(at, (msg.datatype, msg.op), operands, comparands, results)
    }
}
