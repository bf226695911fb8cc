//! The windows that `osc/rdma` gets wrong before Open MPI 4.1.5.
//!
//! Only a program with threads gets `osc/rdma` there, and over TCP it can make no window at all.
//! So it loses nothing by an error, in place of a hang or an access to the wrong rank.

use std::ffi::{c_int, c_void};

use crate::lifecycle::choice;
use crate::mpi::{self, Handle, check, code};
use crate::stderr::tell;
use crate::symbols::interpose;

interpose! {
    fn MPI_Win_create(
        base: *mut c_void, size: isize, unit: c_int, info: Handle, comm: Handle, window: *mut Handle,
    ) via next {
        // SAFETY: the caller's own call.
        unsafe { create(comm, false, || next(base, size, unit, info, comm, window)) }
    }
}

interpose! {
    fn MPI_Win_allocate(
        size: isize, unit: c_int, info: Handle, comm: Handle, base: *mut c_void, window: *mut Handle,
    ) via next {
        // SAFETY: the caller's own call.
        unsafe { create(comm, false, || next(size, unit, info, comm, base, window)) }
    }
}

interpose! {
    fn MPI_Win_create_dynamic(info: Handle, comm: Handle, window: *mut Handle) via next {
        // SAFETY: the caller's own call.
        unsafe { create(comm, true, || next(info, comm, window)) }
    }
}

unsafe fn create(comm: Handle, is_dynamic: bool, next: impl FnOnce() -> c_int) -> c_int {
    let is_faulty = choice().is_some_and(|choice| choice.faulty_windows);
    if !is_faulty || comm.is_null() || comm == mpi::comm_null() {
        return next();
    }
    // SAFETY: it is a communicator, all of whose ranks make this call.
    code(unsafe { examine(comm, is_dynamic) }.and_then(|()| check(next())))
}

unsafe fn examine(comm: Handle, is_dynamic: bool) -> Result<(), c_int> {
    let (mut rank, mut ranks) = (0, 0);
    // SAFETY: it is a communicator, all of whose ranks make this call.
    let nodes = unsafe {
        check(mpi::comm_rank(comm, &mut rank))?;
        check(mpi::comm_size(comm, &mut ranks))?;
        count_nodes(comm)?
    };
    let fault = if is_dynamic && nodes > 1 {
        "deadlocks on a dynamic window".into()
    } else if !finds_every_rank(ranks.unsigned_abs().into(), nodes.unsigned_abs().into()) {
        format!("would access the wrong rank in a window of {ranks} ranks on {nodes} nodes")
    } else {
        return Ok(());
    };
    if rank == 0 {
        tell(format_args!(
            "with MPI_THREAD_MULTIPLE or osc/rdma, Open MPI before 4.1.5 {fault}; use a later one, \
             or ask for MPI_THREAD_SERIALIZED (mpi4py: MPI4PY_RC_THREAD_LEVEL=serialized)"
        ));
    }
    // SAFETY: as above. No rank may end the job before the message is out, hence the collective.
    unsafe {
        check(mpi::allreduce(&0, &mut 0, 1, mpi::int(), mpi::sum(), comm))?;
        mpi::comm_call_errhandler(comm, mpi::ERR_WIN);
    }
    Err(mpi::ERR_WIN)
}

unsafe fn count_nodes(comm: Handle) -> Result<c_int, c_int> {
    let (mut node, mut place, mut nodes) = (mpi::comm_null(), 0, 0);
    // SAFETY: it is a communicator, all of whose ranks make this call.
    unsafe {
        let (kind, info) = (mpi::COMM_TYPE_SHARED, mpi::info_null());
        check(mpi::comm_split_type(comm, kind, 0, info, &mut node))?;
        check(mpi::comm_rank(node, &mut place))?;
        check(mpi::comm_free(&mut node))?;
        let leads = c_int::from(place == 0);
        check(mpi::allreduce(
            &leads,
            &mut nodes,
            1,
            mpi::int(),
            mpi::sum(),
            comm,
        ))?;
    }
    Ok(nodes)
}

/// Each node stores an equal share of the table of ranks, rounded up. It is read as if the shares
/// were not rounded.
fn finds_every_rank(ranks: u64, nodes: u64) -> bool {
    (0..ranks).all(|rank| rank * nodes / ranks == rank / ranks.div_ceil(nodes))
}
