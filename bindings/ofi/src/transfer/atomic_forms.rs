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

unsafe extern "C" fn write(
    ep: Ep,
    start: Opaque,
    count: usize,
    _: Opaque,
    peer: FiAddr,
    offset: u64,
    key: u64,
    datatype: c_int,
    op: c_int,
    context: Opaque,
) -> isize {
    // SAFETY: the contract.
    unsafe {
        Request::new(
            ep,
            &run(start, count),
            (peer, offset, key),
            (datatype, op),
            context,
        )
        .start()
    }
}

unsafe extern "C" fn writev(
    ep: Ep,
    operands: Iocs,
    _: Opaque,
    count: usize,
    peer: FiAddr,
    offset: u64,
    key: u64,
    datatype: c_int,
    op: c_int,
    context: Opaque,
) -> isize {
    // SAFETY: the contract.
    unsafe {
        Request::new(
            ep,
            items(operands, count),
            (peer, offset, key),
            (datatype, op),
            context,
        )
        .start()
    }
}

unsafe extern "C" fn writemsg(ep: Ep, msg: *const MsgAtomic, flags: u64) -> isize {
    // SAFETY: the contract.
    unsafe { Request::described(ep, msg, flags).start() }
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
    // SAFETY: the contract.
    unsafe {
        Request::new(
            ep,
            &run(start, count),
            (peer, offset, key),
            (datatype, op),
            null_mut(),
        )
        .injected()
        .start()
    }
}

unsafe extern "C" fn readwrite(
    ep: Ep,
    start: Opaque,
    count: usize,
    _: Opaque,
    result: Opaque,
    _: Opaque,
    peer: FiAddr,
    offset: u64,
    key: u64,
    datatype: c_int,
    op: c_int,
    context: Opaque,
) -> isize {
    // SAFETY: the contract.
    unsafe {
        Request::new(
            ep,
            &run(start, count),
            (peer, offset, key),
            (datatype, op),
            context,
        )
        .fetching(&run(result, count))
        .start()
    }
}

unsafe extern "C" fn readwritev(
    ep: Ep,
    operands: Iocs,
    _: Opaque,
    count: usize,
    results: Iocs,
    _: Opaque,
    result_count: usize,
    peer: FiAddr,
    offset: u64,
    key: u64,
    datatype: c_int,
    op: c_int,
    context: Opaque,
) -> isize {
    // SAFETY: the contract.
    unsafe {
        Request::new(
            ep,
            items(operands, count),
            (peer, offset, key),
            (datatype, op),
            context,
        )
        .fetching(items(results, result_count))
        .start()
    }
}

unsafe extern "C" fn readwritemsg(
    ep: Ep,
    msg: *const MsgAtomic,
    results: Iocs,
    _: Opaque,
    result_count: usize,
    flags: u64,
) -> isize {
    // SAFETY: the contract.
    unsafe {
        Request::described(ep, msg, flags)
            .fetching(items(results, result_count))
            .start()
    }
}

unsafe extern "C" fn compwrite(
    ep: Ep,
    start: Opaque,
    count: usize,
    _: Opaque,
    comparand: Opaque,
    _: Opaque,
    result: Opaque,
    _: Opaque,
    peer: FiAddr,
    offset: u64,
    key: u64,
    datatype: c_int,
    op: c_int,
    context: Opaque,
) -> isize {
    // SAFETY: the contract.
    unsafe {
        Request::new(
            ep,
            &run(start, count),
            (peer, offset, key),
            (datatype, op),
            context,
        )
        .comparing(&run(comparand, count))
        .fetching(&run(result, count))
        .start()
    }
}

unsafe extern "C" fn compwritev(
    ep: Ep,
    operands: Iocs,
    _: Opaque,
    count: usize,
    comparands: Iocs,
    _: Opaque,
    compare_count: usize,
    results: Iocs,
    _: Opaque,
    result_count: usize,
    peer: FiAddr,
    offset: u64,
    key: u64,
    datatype: c_int,
    op: c_int,
    context: Opaque,
) -> isize {
    // SAFETY: the contract.
    unsafe {
        Request::new(
            ep,
            items(operands, count),
            (peer, offset, key),
            (datatype, op),
            context,
        )
        .comparing(items(comparands, compare_count))
        .fetching(items(results, result_count))
        .start()
    }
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
        Request::described(ep, msg, flags)
            .comparing(items(comparands, compare_count))
            .fetching(items(results, result_count))
            .start()
    }
}
