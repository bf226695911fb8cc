//! Blocking sends in several threads, on fewer cores than there are of them.
//!
//! `mtl/ofi` waits for such a send in a loop of its own, which spins on a lock whose holder may have
//! no core. A send that is started and then waited for takes the loop that [yields](crate::threads).

use std::ffi::{c_int, c_void};
use std::ptr;
use std::sync::OnceLock;

use crate::mpi::{self, Handle, SUCCESS, Status};
use crate::pml::{self, Sends};

/// The provider's `inject_size`. Open MPI does not wait for a send of up to this many bytes.
const INJECTED: u64 = 4096;

/// `MCA_PML_BASE_SEND_SYNCHRONOUS`.
const SYNCHRONOUS: c_int = 0;

/// The start of `ompi_request_fns_t`.
#[repr(C)]
struct Waits {
    tests: [*const c_void; 4],
    wait: unsafe extern "C-unwind" fn(*mut Handle, *mut Status) -> c_int,
}

static ORIGINAL: OnceLock<Sends> = OnceLock::new();

/// # Safety
///
/// `MPI_Init` must just have selected `pml/cm`, and not yet have returned to the program.
pub(crate) unsafe fn mend() {
    // SAFETY: no other thread can be in MPI yet.
    if let Some(sends) = unsafe { pml::sends() }
        && mpi::has_known_layouts()
        && !mpi::request_functions().is_null()
        && ORIGINAL.set(*sends).is_ok()
    {
        sends.send = send;
    }
}

unsafe extern "C-unwind" fn send(
    buffer: *const c_void,
    count: usize,
    datatype: Handle,
    to: c_int,
    tag: c_int,
    mode: c_int,
    comm: Handle,
) -> c_int {
    let (original, mut size, mut request) = (ORIGINAL.wait(), 0, ptr::null_mut());
    // SAFETY: Open MPI's own call, or the two that mean the same. A null status is ignored.
    unsafe {
        // Open MPI may send as it ends, when it refuses to be asked a type's size.
        let mut has_ended = 0;
        mpi::finalized(&mut has_ended);
        if has_ended == 0 {
            mpi::type_size(datatype, &mut size);
        }
        if mode != SYNCHRONOUS && (size as u64).saturating_mul(count as u64) <= INJECTED {
            return (original.send)(buffer, count, datatype, to, tag, mode, comm);
        }
        match (original.isend)(buffer, count, datatype, to, tag, mode, comm, &mut request) {
            SUCCESS => {
                ((*mpi::request_functions().cast::<Waits>()).wait)(&mut request, ptr::null_mut())
            }
            error => error,
        }
    }
}
