//! Persistent buffered sends.
//!
//! When such a request is started again, `pml/cm` sends the old data from a buffer that it has
//! freed, or takes the count of bytes for one of elements. So the program gets a request that does
//! nothing, and each start of that makes a plain `MPI_Bsend`, which is complete when it returns.

use std::collections::BTreeMap;
use std::ffi::{c_int, c_void};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::lifecycle::provider_matches;
use crate::mpi::{self, Handle, PROC_NULL, check, code};
use crate::symbols::{import, interpose};

#[derive(Clone, Copy)]
struct Bsend {
    buffer: *const c_void,
    count: c_int,
    datatype: Handle,
    to: c_int,
    tag: c_int,
    comm: Handle,
    /// Open MPI's own request. It is never started, but keeps the datatype and the communicator.
    original: Handle,
}

// SAFETY: the pointers are only handed back to MPI, which any thread may call.
unsafe impl Send for Bsend {}

/// Spares the lock to the programs that make no such request, which is nearly all.
static IS_USED: AtomicBool = AtomicBool::new(false);

/// By the address of the request that the program has.
fn sends() -> MutexGuard<'static, BTreeMap<usize, Bsend>> {
    static SENDS: Mutex<BTreeMap<usize, Bsend>> = Mutex::new(BTreeMap::new());
    SENDS.lock().unwrap_or_else(PoisonError::into_inner)
}

interpose! {
    fn MPI_Bsend_init(
        buffer: *const c_void, count: c_int, datatype: Handle, to: c_int, tag: c_int, comm: Handle,
        request: *mut Handle,
    ) via next {
        // SAFETY: the caller's own call, and then one with the arguments that MPI has accepted.
        unsafe {
            let made = next(buffer, count, datatype, to, tag, comm, request);
            if check(made).is_err() || !provider_matches() {
                return made;
            }
            let send = Bsend { buffer, count, datatype, to, tag, comm, original: *request };
            code(check(mpi::send_init(buffer, 0, mpi::byte(), PROC_NULL, 0, comm, request)).map(|()| {
                sends().insert((*request).addr(), send);
                IS_USED.store(true, Relaxed);
            }))
        }
    }
}

interpose! {
    fn MPI_Start(request: *mut Handle) via next {
        // SAFETY: the caller vouches for the request.
        unsafe { start(request).unwrap_or_else(|| next(request)) }
    }
}

interpose! {
    fn MPI_Startall(count: c_int, requests: *mut Handle) via next {
        // SAFETY: the caller vouches for the requests.
        unsafe {
            if !IS_USED.load(Relaxed) || requests.is_null() || count <= 0 {
                return next(count, requests);
            }
            let mut requests = (0..count as usize).map(|index| requests.add(index));
            code(requests.try_for_each(|one| check(start(one).unwrap_or_else(|| next(1, one)))))
        }
    }
}

interpose! {
    fn MPI_Request_free(request: *mut Handle) via next {
        // SAFETY: the caller vouches for the request, and the other is ours.
        unsafe {
            if let Some(mut send) = key(request).and_then(|key| sends().remove(&key)) {
                next(&mut send.original);
            }
            next(request)
        }
    }
}

unsafe fn key(request: *const Handle) -> Option<usize> {
    // SAFETY: the caller vouches for the pointer, and only Open MPI's handles are that wide.
    (IS_USED.load(Relaxed) && !request.is_null()).then(|| unsafe { *request }.addr())
}

/// `None` if the request is not one of ours.
unsafe fn start(request: *mut Handle) -> Option<c_int> {
    // A profiler would come back here, and send again.
    import!(fn start_unprofiled(request: *mut Handle) = "PMPI_Start", true);
    // SAFETY: the caller vouches for the request, and so for the arguments that made it.
    unsafe {
        let key = key(request)?;
        let Bsend {
            buffer,
            count,
            datatype,
            to,
            tag,
            comm,
            ..
        } = *sends().get(&key)?;
        let sent = check(mpi::bsend(buffer, count, datatype, to, tag, comm));
        Some(code(sent.and_then(|()| check(start_unprofiled(request)))))
    }
}
