//! Persistent sends of a datatype that has no gaps, but does not begin at its buffer's address.
//!
//! Before Open MPI 4.1.6, `pml/cm` sends the bytes at that address. Open MPI makes such sends itself
//! in `MPI_Alltoallw`, other collectives and `osc/pt2pt`, so no MPI call can be mended for it. The
//! entry in its table of point-to-point functions is replaced instead.

use std::ffi::{c_int, c_void};
use std::sync::OnceLock;

use crate::mpi::{self, Handle, Version, check, code};

const MENDED: Version = [4, 1, 6];

type SendInit = unsafe extern "C" fn(
    *const c_void,
    usize,
    Handle,
    c_int,
    c_int,
    c_int,
    Handle,
    *mut Handle,
) -> c_int;

/// The start of `mca_pml_base_module_t`, which is the same in every release before [`MENDED`] that
/// can use the provider.
#[repr(C)]
struct Pml {
    others: [*const c_void; 9],
    isend_init: SendInit,
}

static ORIGINAL: OnceLock<SendInit> = OnceLock::new();

/// # Safety
///
/// `MPI_Init` must just have selected `pml/cm`, and not yet have returned to the program.
pub(crate) unsafe fn mend() {
    // SAFETY: no other thread can be in MPI yet.
    if let Some(pml) = unsafe { mpi::pml().cast::<Pml>().as_mut() }
        && mpi::version().is_some_and(|version| version < MENDED)
        && ORIGINAL.set(pml.isend_init).is_ok()
    {
        pml.isend_init = isend_init;
    }
}

/// Moves the datatype back to begin at 0, and the buffer on by as much.
unsafe extern "C" fn isend_init(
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
    let (mut start, mut extent, mut size, mut moved) = (0, 0, 0, mpi::datatype_null());
    // SAFETY: Open MPI's own call, with a datatype that describes the same memory.
    unsafe {
        mpi::type_get_true_extent(datatype, &mut start, &mut extent);
        mpi::type_size(datatype, &mut size);
        if start == 0 || size != extent as i64 || size == 0 {
            return original(buffer, count, datatype, to, tag, mode, comm, request);
        }
        let made = check(mpi::type_create_struct(
            1, &1, &-start, &datatype, &mut moved,
        ));
        code(made.and_then(|()| {
            let buffer = buffer.wrapping_byte_offset(start);
            let sent = check(mpi::type_commit(&mut moved))
                .and_then(|()| check(original(buffer, count, moved, to, tag, mode, comm, request)));
            // The request keeps it for as long as it is needed.
            mpi::type_free(&mut moved);
            sent
        }))
    }
}
