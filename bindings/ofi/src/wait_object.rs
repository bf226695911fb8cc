//! The descriptors that a program can sleep on for a queue or a counter, and `fi_trywait`.

use std::ffi::c_int;
use std::os::fd::{AsFd, AsRawFd};

use crate::abi::*;
use crate::object::index;
use crate::state::{Sinks, WaitObject, lock};

/// The wait object of a queue or a counter, and whether that has something to be read.
///
/// # Safety
///
/// The contract, for `fid`.
unsafe fn find(sinks: &mut Sinks, fid: *mut Fid) -> Outcome<(&mut WaitObject, bool)> {
    // SAFETY: the caller's promise, and an object's class says what it is.
    unsafe {
        match (*fid).fclass {
            FI_CLASS_CQ => {
                let queue = &mut sinks.queues[index(fid.cast::<FidCq>())];
                Ok((&mut queue.wait, !queue.entries.is_empty()))
            }
            FI_CLASS_CNTR => {
                let counter = &mut sinks.counters[index(fid.cast::<FidCntr>())];
                Ok((&mut counter.wait, counter.has_news))
            }
            _ => Err(Errno(FI_EINVAL)),
        }
    }
}

pub(crate) unsafe extern "C" fn control(fid: *mut Fid, command: c_int, out: Opaque) -> c_int {
    // SAFETY: the contract, by which both commands take room for an `int`.
    status(|| unsafe {
        let sinks = &mut lock().sinks;
        let bell = find(sinks, fid)?.0.bell.as_ref();
        out.cast::<c_int>().write(match command {
            FI_GETWAIT => bell.ok_or(Errno(FI_ENODATA))?.as_fd().as_raw_fd(),
            FI_GETWAITOBJ => bell.map_or(FI_WAIT_UNSPEC, |_| FI_WAIT_FD),
            _ => return Err(Errno(FI_ENOSYS)),
        });
        Ok(())
    })
}

pub(crate) unsafe extern "C" fn try_wait(
    _: *mut FidFabric,
    fids: *const *mut Fid,
    count: c_int,
) -> c_int {
    // SAFETY: the contract.
    status(|| unsafe {
        let state = &mut *lock();
        state.advance_fully(&Ok(mbcf_lane::now()));
        for fid in items(fids, usize::try_from(count).or(Err(Errno(FI_EINVAL)))?) {
            let (wait, has_news) = find(&mut state.sinks, *fid)?;
            require(!has_news, FI_EAGAIN)?;
            wait.bell.as_ref().ok_or(Errno(FI_EINVAL))?.clear();
            wait.is_armed = true;
        }
        if let Some(task) = &state.task {
            task.hand_over();
            task.unpark();
        }
        Ok(())
    })
}
