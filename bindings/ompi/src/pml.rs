//! The entries for sending in Open MPI's table of point-to-point functions, `mca_pml_base_module_t`.

use std::ffi::{c_int, c_void};

use crate::mpi::{self, Handle};

/// Takes a buffer, a count, a datatype, a rank, a tag, a mode and a communicator.
pub(crate) type Send =
    unsafe extern "C-unwind" fn(*const c_void, usize, Handle, c_int, c_int, c_int, Handle) -> c_int;

/// The same, and gives a request.
pub(crate) type Isend = unsafe extern "C-unwind" fn(
    *const c_void,
    usize,
    Handle,
    c_int,
    c_int,
    c_int,
    Handle,
    *mut Handle,
) -> c_int;

#[repr(C)]
#[derive(Clone, Copy)]
pub(crate) struct Sends {
    pub isend_init: Isend,
    pub isend: Isend,
    pub send: Send,
}

/// `None` in a version whose table is not known.
///
/// # Safety
///
/// No other thread may be in MPI while the result is in use.
pub(crate) unsafe fn sends<'a>() -> Option<&'a mut Sends> {
    let entries_before = match mpi::version()?[0] {
        ..=4 => 9,
        5 => 10,
        _ => return None,
    };
    let table = mpi::pml().cast::<Handle>();
    // SAFETY: the table has these entries in every such release that can use the provider.
    (!table.is_null()).then(|| unsafe { &mut *table.add(entries_before).cast() })
}
