//! `fi_fabric`, from which a program opens everything else.

use std::ffi::c_int;

use crate::abi::*;
use crate::object::{Class, hand_out};

impl Class for FidFabric {
    const CLASS: usize = FI_CLASS_FABRIC;
}

pub(crate) unsafe extern "C" fn open(
    attr: *mut FabricAttr,
    out: Out<FidFabric>,
    context: Opaque,
) -> c_int {
    const OPS: FabricOps = FabricOps {
        size: size_of::<FabricOps>(),
        domain: crate::domain::open,
        passive_ep: absent,
        eq_open: crate::event_queue::open,
        wait_open: absent,
        trywait: crate::wait_object::try_wait,
    };
    // SAFETY: the contract.
    unsafe {
        let api_version = (*attr).api_version;
        hand_out(out, context, 0, |fid| FidFabric {
            fid,
            ops: &OPS,
            api_version,
        });
    }
    0
}
