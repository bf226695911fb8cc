//! A send that one thread completes while another is waiting for it.
//!
//! `pml/cm` marks the request complete before it has done with it. If the other thread frees it in
//! that instant, it is freed twice. If it starts it again, the wrong bytes are sent. So completions
//! are counted while they run, and freeing and starting wait for them to end.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::sync::OnceLock;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};

use crate::mpi::{self, Handle, Status};

type Isend =
    unsafe extern "C" fn(Handle, Handle, c_int, c_int, Handle, c_int, bool, *mut Transfer) -> c_int;
type Complete = unsafe extern "C" fn(*mut Transfer);
type Start = unsafe extern "C-unwind" fn(usize, *mut Handle) -> c_int;
type Free = unsafe extern "C" fn(*mut Handle) -> c_int;

// These begin as Open MPI's structures do, in versions 4 and 5.

/// `mca_mtl_base_module_t`.
#[repr(C)]
struct Mtl {
    limits: [c_int; 2],
    request_size: usize,
    flags: u32,
    others: [*const c_void; 4],
    isend: Isend,
}

/// `mca_mtl_request_t`.
#[repr(C)]
struct Transfer {
    request: Handle,
    complete: Complete,
}

/// `ompi_request_t`, after the item of a free list that comes first in it.
#[repr(C)]
struct Request {
    kind: c_int,
    status: Status,
    waiter: *mut c_void,
    state: c_int,
    is_persistent: bool,
    fortran_index: c_int,
    start: Start,
    free: Free,
}

/// Open MPI's own functions, which are the same for every send.
static ISEND: OnceLock<Isend> = OnceLock::new();
static METHODS: OnceLock<(Complete, Start, Free)> = OnceLock::new();

/// The completions that are running, in all threads and in this one.
static RUNNING: AtomicU32 = AtomicU32::new(0);
thread_local! {
    static RUNNING_HERE: Cell<u32> = const { Cell::new(0) };
}

/// # Safety
///
/// `MPI_Init` must just have selected `pml/cm`, and not yet have returned to the program.
pub(crate) unsafe fn mend() {
    // SAFETY: no other thread can be in MPI yet.
    if let Some(Some(mtl)) = unsafe { mpi::mtl().cast::<Option<&mut Mtl>>().as_mut() }
        && mpi::has_known_layouts()
        && ISEND.set(mtl.isend).is_ok()
    {
        mtl.isend = isend;
    }
}

/// Gives the request our functions. It keeps them when it is used again.
unsafe extern "C" fn isend(
    mtl: Handle,
    comm: Handle,
    to: c_int,
    tag: c_int,
    data: Handle,
    mode: c_int,
    blocks: bool,
    transfer: *mut Transfer,
) -> c_int {
    // SAFETY: Open MPI's own call, with a request that no other thread has yet.
    unsafe {
        let request = mpi::after::<Request>(mpi::list_item_class(), (*transfer).request);
        METHODS.get_or_init(|| ((*transfer).complete, (*request).start, (*request).free));
        ((*transfer).complete, (*request).start, (*request).free) = (complete, start, free);
        ISEND.wait()(mtl, comm, to, tag, data, mode, blocks, transfer)
    }
}

unsafe extern "C" fn complete(transfer: *mut Transfer) {
    RUNNING.fetch_add(1, Acquire);
    RUNNING_HERE.set(RUNNING_HERE.get() + 1);
    // SAFETY: Open MPI's own call.
    unsafe { METHODS.wait().0(transfer) };
    RUNNING_HERE.set(RUNNING_HERE.get() - 1);
    RUNNING.fetch_sub(1, Release);
}

/// A completion may itself free or start its request, and must not wait for that.
fn await_completions() {
    while RUNNING.load(Acquire) > 0 && RUNNING_HERE.get() == 0 {
        std::thread::yield_now();
    }
}

unsafe extern "C-unwind" fn start(count: usize, requests: *mut Handle) -> c_int {
    await_completions();
    // SAFETY: Open MPI's own call.
    unsafe { METHODS.wait().1(count, requests) }
}

unsafe extern "C" fn free(request: *mut Handle) -> c_int {
    await_completions();
    // SAFETY: Open MPI's own call.
    unsafe { METHODS.wait().2(request) }
}
