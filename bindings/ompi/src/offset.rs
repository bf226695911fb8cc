//! Persistent sends of a datatype that has no gaps, but does not begin at its buffer's address.
//!
//! Before Open MPI 4.1.6, `pml/cm` sends the bytes at that address. Open MPI makes such sends itself
//! in `MPI_Alltoallw`, other collectives and `osc/pt2pt`, so no MPI call can be mended for it. The
//! entry in its table of point-to-point functions is replaced instead.

use std::ffi::{c_int, c_void};
use std::sync::OnceLock;

use crate::datatype::{Derived, Layout};
use crate::mpi::{self, Handle, Version, check, code};
use crate::pml::{self, Isend};

const MENDED: Version = [4, 1, 6];

static ORIGINAL: OnceLock<Isend> = OnceLock::new();

/// # Safety
///
/// `MPI_Init` must just have selected `pml/cm`, and not yet have returned to the program.
pub(crate) unsafe fn mend() {
    // SAFETY: no other thread can be in MPI yet.
    if let Some(sends) = unsafe { pml::sends() }
        && mpi::version().is_some_and(|version| version < MENDED)
        && ORIGINAL.set(sends.isend_init).is_ok()
    {
        sends.isend_init = isend_init;
    }
}

/// Moves the datatype back to begin at 0, and the buffer on by as much.
unsafe extern "C-unwind" fn isend_init(
    buffer: *const c_void,
    count: usize,
    datatype: Handle,
    to: c_int,
    tag: c_int,
    mode: c_int,
    comm: Handle,
    request: *mut Handle,
) -> c_int {
    let original = ORIGINAL
        .get()
        .expect("it was set before this could be called");
    let send = |buffer, datatype| {
        // SAFETY: Open MPI's own call, with a datatype that describes the same memory.
        unsafe { original(buffer, count, datatype, to, tag, mode, comm, request) }
    };
    // SAFETY: it is a datatype, and each of the arrays has one element.
    unsafe {
        match Layout::of(1, datatype) {
            Some(layout @ Layout { first, .. }) if first != 0 && !layout.has_gaps() => {
                let moved =
                    Derived::new(|it| mpi::type_create_struct(1, &1, &-first, &datatype, it));
                code(
                    moved
                        .and_then(|moved| check(send(buffer.wrapping_byte_offset(first), moved.0))),
                )
            }
            _ => send(buffer, datatype),
        }
    }
}
