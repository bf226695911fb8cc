//! Receiving a message that `MPI_Mprobe` has matched.
//!
//! For a datatype that is not plain bytes, `mtl/ofi` receives into a buffer of its own and never
//! unpacks it. It also leaves the message's handle set.

use std::ffi::{c_int, c_void};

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
                return spend(message, next(buffer, count, datatype, message, status));
            }
            let mut ignored = Status::default();
            let status = status.as_mut().unwrap_or(&mut ignored);
            code(receive(buffer, count, datatype, message, status, next))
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
                return spend(message, next(buffer, count, datatype, message, request));
            }
            let mut status = Status::default();
            let received = receive(buffer, count, datatype, message, &mut status, mrecv);
            code(received.and_then(|()| completed_request(status, request)))
        }
    }
}

type Mrecv = unsafe fn(*mut c_void, c_int, Handle, *mut Handle, *mut Status) -> c_int;

import!(
    fn mrecv(buffer: *mut c_void, count: c_int, datatype: Handle, message: *mut Handle, status: *mut Status)
        = "PMPI_Mrecv", true
);

/// Clears the handle of a message that has been received, and passes the error code on.
unsafe fn spend(message: *mut Handle, code: c_int) -> c_int {
    if code == SUCCESS && provider_matches() {
        // SAFETY: MPI has accepted the pointer.
        unsafe { *message = mpi::message_null() };
    }
    code
}

/// Bad arguments are for MPI to report.
unsafe fn needs_unpacking(count: c_int, datatype: Handle) -> bool {
    provider_matches()
        && count > 0
        && !datatype.is_null()
        && datatype != mpi::datatype_null()
        // SAFETY: it is a datatype.
        && !unsafe { is_plain(datatype) }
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
    buffer: *mut c_void,
    count: c_int,
    datatype: Handle,
    message: *mut Handle,
    status: &mut Status,
    mrecv: Mrecv,
) -> Result<(), c_int> {
    // SAFETY: the caller vouches for its arguments, and `packed` has room for what is asked for.
    unsafe {
        let mut size = 0;
        check(mpi::type_size(datatype, &mut size))?;
        let room = (size as usize).saturating_mul(count as usize);
        let mut packed = Vec::<u8>::new();
        if packed.try_reserve_exact(room).is_err() {
            crate::tell(format_args!("no memory to receive {room} bytes in"));
            std::process::abort();
        }
        let packed = packed.as_mut_ptr().cast();
        with_bytes(room, |len, bytes| {
            spend(message, mrecv(packed, len, bytes, message, status))
        })?;
        with_bytes(status.bytes.min(room), |len, bytes| {
            mpi::convert(packed, len, bytes, buffer, count, datatype)
        })
    }
}

/// Calls with a count and a datatype that make up `len` bytes, which an `int` may not hold.
fn with_bytes(len: usize, call: impl FnOnce(c_int, Handle) -> c_int) -> Result<(), c_int> {
    const BLOCK: usize = 1 << 30;
    if let Ok(len) = c_int::try_from(len) {
        return check(call(len, mpi::byte()));
    }
    let (mut block, mut whole) = (mpi::datatype_null(), mpi::datatype_null());
    let lengths = [len / BLOCK, len % BLOCK].map(|length| length as c_int);
    let offsets = [0, (len - len % BLOCK).cast_signed()];
    // SAFETY: each array has two elements.
    unsafe {
        check(mpi::type_contiguous(
            BLOCK as c_int,
            mpi::byte(),
            &mut block,
        ))?;
        let types = [block, mpi::byte()];
        let made = mpi::type_create_struct(
            2,
            lengths.as_ptr(),
            offsets.as_ptr(),
            types.as_ptr(),
            &mut whole,
        );
        mpi::type_free(&mut block);
        check(made)?;
        let outcome = check(mpi::type_commit(&mut whole)).and_then(|()| check(call(1, whole)));
        mpi::type_free(&mut whole);
        outcome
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
