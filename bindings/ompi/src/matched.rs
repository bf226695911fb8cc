//! Receiving a message that `MPI_Mprobe` has matched.
//!
//! For a datatype that is not plain bytes, `mtl/ofi` receives into a buffer of its own and never
//! unpacks it. It also never frees the message's handle, and may leave it set.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::ptr;
use std::sync::{Mutex, PoisonError};

use crate::datatype::{Bytes, Items, Layout, allocate};
use crate::lifecycle::provider_matches;
use crate::mpi::{self, Handle, SUCCESS, Status, check, code};
use crate::symbols::{import, interpose};

interpose! {
    fn MPI_Mrecv(
        buffer: *mut c_void, count: c_int, datatype: Handle, message: *mut Handle, status: *mut Status,
    ) via next {
        // SAFETY: the caller vouches for its arguments.
        unsafe {
            if !needs_unpacking(count, datatype) {
                return recycling(message, || next(buffer, count, datatype, message, status));
            }
            let mut ignored = Status::default();
            let status = status.as_mut().unwrap_or(&mut ignored);
            code(receive(Items::new(buffer, count, datatype), message, status, next))
        }
    }
}

// A request cannot be given work to do when it completes, so this receives at once. The message has
// been sent, and the provider moves it whatever its sender is doing.
interpose! {
    fn MPI_Imrecv(
        buffer: *mut c_void, count: c_int, datatype: Handle, message: *mut Handle, request: *mut Handle,
    ) via next {
        // SAFETY: the caller vouches for its arguments.
        unsafe {
            if !needs_unpacking(count, datatype) {
                return recycling(message, || next(buffer, count, datatype, message, request));
            }
            let mut status = Status::default();
            let received = receive(Items::new(buffer, count, datatype), message, &mut status, mrecv);
            code(received.and_then(|()| completed_request(status, request)))
        }
    }
}

type Mrecv = unsafe fn(*mut c_void, c_int, Handle, *mut Handle, *mut Status) -> c_int;

import!(
    fn mrecv(buffer: *mut c_void, count: c_int, datatype: Handle, message: *mut Handle, status: *mut Status)
        = "PMPI_Mrecv", true
);

/// The addresses of spent handles.
static SPARE: Mutex<Vec<usize>> = Mutex::new(Vec::new());

/// Calls `receive`, and keeps the message's handle for another if that succeeds.
unsafe fn recycling(message: *mut Handle, receive: impl FnOnce() -> c_int) -> c_int {
    thread_local! {
        /// Through a profiler, one call comes here twice.
        static IS_KEPT: Cell<bool> = const { Cell::new(false) };
    }
    if !provider_matches() || message.is_null() {
        return receive();
    }
    IS_KEPT.set(false);
    // SAFETY: the caller vouches for the pointer, and only Open MPI's handles are that wide.
    let (handle, code) = (unsafe { *message }, receive());
    if code == SUCCESS && !IS_KEPT.replace(true) && handle != mpi::message_no_proc() {
        // SAFETY: as above.
        unsafe { *message = mpi::message_null() };
        SPARE
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .push(handle.expose_provenance());
    }
    code
}

/// Open MPI calls this for an item when a list has none left. Giving one back is not a function.
#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn opal_free_list_grow_st(
    list: Handle,
    count: usize,
    item: *mut Handle,
) -> c_int {
    import!(fn next(list: Handle, count: usize, item: *mut Handle) = "opal_free_list_grow_st", true);
    let spare = || SPARE.lock().unwrap_or_else(PoisonError::into_inner).pop();
    // SAFETY: Open MPI's own call.
    unsafe {
        if provider_matches()
            && list == mpi::spare_messages()
            && !item.is_null()
            && let Some(address) = spare()
        {
            *item = ptr::with_exposed_provenance_mut(address);
            return SUCCESS;
        }
        next(list, count, item)
    }
}

unsafe fn needs_unpacking(count: c_int, datatype: Handle) -> bool {
    // SAFETY: the caller vouches for the datatype.
    provider_matches() && unsafe { Layout::of(count, datatype).is_some() && !is_plain(datatype) }
}

/// Whether its memory is known to lie as in a message. Size and extent alone do not show that,
/// since a type may put its parts in another order.
unsafe fn is_plain(datatype: Handle) -> bool {
    // SAFETY: it is a datatype, and one made by these two combiners has one inner type and at most
    // one integer.
    unsafe {
        match combiner(datatype) {
            mpi::COMBINER_NAMED => {
                let (mut size, mut extent) = (0, 0);
                mpi::type_size(datatype, &mut size);
                mpi::type_get_extent(datatype, &mut 0, &mut extent);
                size == extent as i64
            }
            mpi::COMBINER_DUP | mpi::COMBINER_CONTIGUOUS => {
                let mut inner = mpi::byte();
                mpi::type_get_contents(datatype, 1, 0, 1, &mut 0, &mut 0, &mut inner);
                let plain = is_plain(inner);
                if combiner(inner) != mpi::COMBINER_NAMED {
                    mpi::type_free(&mut inner);
                }
                plain
            }
            _ => false,
        }
    }
}

unsafe fn combiner(datatype: Handle) -> c_int {
    let mut combiner = -1;
    // SAFETY: it is a datatype.
    unsafe { mpi::type_get_envelope(datatype, &mut 0, &mut 0, &mut 0, &mut combiner) };
    combiner
}

/// Receives the message as bytes, and unpacks as many as came.
unsafe fn receive(
    into: Items,
    message: *mut Handle,
    status: &mut Status,
    mrecv: Mrecv,
) -> Result<(), c_int> {
    // SAFETY: the caller vouches for its arguments, and `packed` has room for what is asked for.
    unsafe {
        let room = Layout::of(into.count, into.datatype).map_or(0, |layout| layout.size);
        let (mut packed, all) = (allocate(room), Bytes::new(0, room)?);
        let packed = packed.as_mut_ptr().cast();
        check(recycling(message, || {
            mrecv(packed, 1, all.datatype(), message, status)
        }))?;
        match status.bytes.min(room) {
            0 => Ok(()),
            len => Bytes::new(0, len)?.at(packed).copy_to(into),
        }
    }
}

unsafe fn completed_request(status: Status, request: *mut Handle) -> Result<(), c_int> {
    unsafe extern "C" fn query(state: *mut c_void, status: *mut Status) -> c_int {
        // SAFETY: the state is the box below, and MPI gives a status to fill.
        unsafe { *status = *state.cast::<Status>() };
        SUCCESS
    }
    unsafe extern "C" fn free(state: *mut c_void) -> c_int {
        // SAFETY: MPI calls this once, and last.
        drop(unsafe { Box::from_raw(state.cast::<Status>()) });
        SUCCESS
    }
    extern "C" fn cancel(_: *mut c_void, _: c_int) -> c_int {
        SUCCESS
    }
    let state = Box::into_raw(Box::new(status)).cast();
    // SAFETY: the caller vouches for `request`.
    unsafe {
        check(mpi::grequest_start(query, free, cancel, state, request))?;
        check(mpi::grequest_complete(*request))
    }
}
