//! `fi_eq`: event queues.

use std::ffi::{c_char, c_int};

use crate::abi::*;
use crate::object::{Class, hand_out};

impl Class for FidEq {
    const CLASS: usize = FI_CLASS_EQ;
}

/// Programs open one as a matter of course. With no connections and no control operation that
/// ends later, it stays empty.
pub(crate) unsafe extern "C" fn open(
    _: *mut FidFabric,
    attr: *mut EqAttr,
    out: Out<FidEq>,
    context: Opaque,
) -> c_int {
    const OPS: EqOps = EqOps {
        size: size_of::<EqOps>(),
        read: nothing,
        readerr: nothing,
        write: absent,
        sread: wait_for_nothing,
        strerror: no_error,
    };
    // SAFETY: the contract.
    status(|| unsafe {
        let kinds = [FI_WAIT_NONE, FI_WAIT_UNSPEC, FI_WAIT_YIELD];
        require(kinds.contains(&(*attr).wait_obj), FI_ENOSYS)?;
        require((*attr).flags & FI_WRITE == 0, FI_ENOSYS)?;
        hand_out(out, context, 0, |fid| FidEq { fid, ops: &OPS });
        Ok(())
    })
}

extern "C" fn nothing() -> isize {
    -FI_EAGAIN as isize
}

extern "C" fn wait_for_nothing(_: Opaque, _: Opaque, _: Opaque, _: usize, timeout: c_int) -> isize {
    std::thread::sleep(duration(timeout));
    nothing()
}

extern "C" fn no_error() -> *const c_char {
    c"no error".as_ptr()
}
