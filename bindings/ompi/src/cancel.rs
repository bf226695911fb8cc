//! Cancelling a send.
//!
//! No part of Open MPI can cancel one, which the standard allows: the send then ends as usual. But
//! version 4's `mtl/ofi` first follows a pointer that it sets only for receives.

use std::ffi::c_int;

use crate::lifecycle::provider_matches;
use crate::mpi::{self, Handle, SUCCESS};
use crate::symbols::interpose;

/// `OMPI_REQUEST_PML`.
const POINT_TO_POINT: c_int = 0;

/// `MCA_PML_CM_REQUEST_SEND_HEAVY` and `MCA_PML_CM_REQUEST_SEND_THIN`.
const SENDS: [c_int; 2] = [0, 1];

/// How `mca_pml_cm_request_t` goes on after the `ompi_request_t` that comes first in it.
#[repr(C)]
struct Message {
    flags: [i32; 2],
    kind: c_int,
}

interpose! {
    fn MPI_Cancel(request: *mut Handle) via next {
        let is_faulty = provider_matches() && mpi::version().is_some_and(|version| version[0] == 4);
        // SAFETY: the caller's own call. Null is left for Open MPI to refuse.
        unsafe {
            match is_faulty && request.as_ref().is_some_and(|it| !it.is_null() && is_send(*it)) {
                true => SUCCESS,
                false => next(request),
            }
        }
    }
}

/// # Safety
///
/// It must be a request of Open MPI 4, which has selected `pml/cm`.
unsafe fn is_send(request: Handle) -> bool {
    // SAFETY: every request has its kind after the item of a free list, and that kind is `pml/cm`'s.
    unsafe {
        let kind = mpi::after::<c_int>(mpi::list_item_class(), request);
        let message = mpi::after::<Message>(mpi::request_class(), request);
        *kind == POINT_TO_POINT && SENDS.contains(&(*message).kind)
    }
}
