//! `fi_domain`. The first domain attaches the process's task, and the last detaches it.

use std::error::Error;
use std::ffi::c_int;
use std::fmt::Display;

use mbcf_user::Task;
use rustc_hash::FxHashSet;

use crate::abi::*;
use crate::object::{Class, hand_out, index};
use crate::settings::{Settings, must_attach};
use crate::state::{Domain, State, lock};
use crate::statistics::Statistics;
use crate::stderr::tell;
use crate::{
    address_vector, background, completion_queue, counter, endpoint, registration, transfer,
};

/// The registration mode of an open domain, unless it is another provider's.
///
/// # Safety
///
/// `domain` must be open.
pub(crate) unsafe fn mr_mode_of(domain: *mut FidDomain) -> Option<c_int> {
    // SAFETY: the caller's promise, and only our domains have our table.
    unsafe { std::ptr::eq((*domain).ops, &OPS).then(|| lock().domains[index(domain)].mr_mode) }
}

static OPS: DomainOps = DomainOps {
    size: size_of::<DomainOps>(),
    av_open: address_vector::open,
    cq_open: completion_queue::open,
    endpoint: endpoint::open,
    scalable_ep: absent,
    cntr_open: counter::open,
    poll_open: absent,
    stx_ctx: open_shared_context,
    srx_ctx: absent,
    query_atomic: transfer::query_atomic,
    query_collective: absent,
};

pub(crate) unsafe extern "C" fn open(
    _: *mut FidFabric,
    info: *mut Info,
    out: Out<FidDomain>,
    context: Opaque,
) -> c_int {
    status(|| {
        let mut state = lock();
        if state.task.is_none() {
            attach(&mut state)
                .map_err(cannot_attach)
                .or(Err(Errno(FI_EIO)))?;
        }
        // SAFETY: the contract.
        let (caps, attr) = unsafe { ((*info).caps, (*info).domain_attr.as_ref()) };
        let mode = attr.map_or(0, |attr| attr.mr_mode);
        let index = state.domains.insert(Domain {
            chosen_keys: (mode & (FI_MR_PROV_KEY | FI_MR_BASIC) == 0).then(FxHashSet::default),
            mr_mode: mode,
            counts_accesses: caps & FI_RMA_EVENT != 0,
        });
        let (ops, mr) = (&OPS, &registration::OPS);
        // SAFETY: the contract.
        unsafe { hand_out(out, context, index, |fid| FidDomain { fid, ops, mr }) };
        Ok(())
    })
}

fn attach(state: &mut State) -> Result<(), Box<dyn Error>> {
    state.settings = Settings::from_environment()?;
    let task = Task::attach()?;
    // A daemon of the first release refuses, and its own timeout then holds.
    _ = task.set_peer_timeout(state.settings.peer_timeout);
    state.progress_thread = Some(background::spawn(task.clone())?);
    state.task = Some(task);
    state.statistics = state.settings.reports.then(Statistics::default);
    Ok(())
}

/// Says why the process cannot use the provider, and ends it if it has no other.
pub(crate) fn cannot_attach(cause: impl Display) {
    tell(cause);
    if must_attach() {
        // SAFETY: it takes no pointer.
        unsafe { libc::raise(libc::SIGKILL) };
    }
}

impl Class for FidDomain {
    const CLASS: usize = FI_CLASS_DOMAIN;

    fn release(index: usize) -> Outcome {
        let mut state = lock();
        let in_use = state.any_endpoint(|it| it.domain == index)
            || state.any_registration(|it| it.domain == index);
        require(!in_use, FI_EBUSY)?;
        state.domains.remove(index);
        if state.domains.is_empty()
            && let Some(task) = state.task.take()
        {
            state.statistics.take().inspect(|it| it.print(&task));
            // This ends the progress thread. Every endpoint has reported its own failures.
            _ = task.clone().close();
            // An MPI goes on to unload its hooks on `munmap`, which a thread that ends may be running.
            if let Some(thread) = state.progress_thread.take() {
                drop(state);
                task.unpark();
                thread.join();
            }
        }
        Ok(())
    }
}

/// All of a process's endpoints transmit through its one task already, so this has nothing behind it.
unsafe extern "C" fn open_shared_context(
    _: *mut FidDomain,
    _: *mut TxAttr,
    out: Out<FidStx>,
    context: Opaque,
) -> c_int {
    let ops = std::ptr::null_mut();
    // SAFETY: the contract.
    unsafe { hand_out(out, context, 0, |fid| FidStx { fid, ops }) };
    0
}

impl Class for FidStx {
    const CLASS: usize = FI_CLASS_STX_CTX;
}
