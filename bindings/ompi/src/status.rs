//! The empty status of a null or inactive request.
//!
//! The standard gives it the error `MPI_SUCCESS`, but `MPI_Request_get_status` leaves that field as
//! it was. A program that reads it gets what earlier calls left on its stack, which differs with
//! the network.

use std::ffi::c_int;

use crate::lifecycle::choice;
use crate::mpi::{ANY_SOURCE, ANY_TAG, Handle, SUCCESS, Status};
use crate::symbols::interpose;

interpose! {
    fn MPI_Request_get_status(request: Handle, flag: *mut c_int, status: *mut Status) via next {
        // SAFETY: the caller's own call. If it succeeds it has set the flag, and with that the
        // source and the tag, unless the status is Open MPI's MPI_STATUS_IGNORE, which is null.
        unsafe {
            let code = next(request, flag, status);
            let is_set = code == SUCCESS && choice().is_some() && *flag != 0 && !status.is_null();
            if is_set && ((*status).source, (*status).tag) == (ANY_SOURCE, ANY_TAG) {
                (*status).error = SUCCESS;
            }
            code
        }
    }
}
