//! The forms of `fi_atomic`.

use std::ffi::c_int;
use std::ptr::null_mut;

use super::atomic::{Request, valid};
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
            let request = Request::new(ep, (peer, offset, key), (datatype, op), context);
            // SAFETY: the contract.
            unsafe { request.start($operands, $comparands, $results) }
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
    let request = Request::new(ep, (peer, offset, key), (datatype, op), null_mut());
    // SAFETY: the contract.
    unsafe { request.injected().start(&run(start, count), None, None) }
}

unsafe extern "C" fn writemsg(ep: Ep, msg: *const MsgAtomic, flags: u64) -> isize {
    // SAFETY: the contract.
    unsafe { Request::start_described(ep, &*msg, None, None, flags) }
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
    unsafe { Request::start_described(ep, &*msg, None, Some(items(results, count)), flags) }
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
        let (comparands, results) = (
            items(comparands, compare_count),
            items(results, result_count),
        );
        Request::start_described(ep, &*msg, Some(comparands), Some(results), flags)
    }
}
