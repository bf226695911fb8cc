//! The descriptors that a program can sleep on for a queue or a counter, and `fi_trywait`.

use std::ffi::c_int;
use std::os::fd::{AsFd, AsRawFd};

use mbcf_os::bell::Bell;

use crate::abi::*;
use crate::object::index;
use crate::state::{Sinks, lock};

/// Blocking calls wait by making progress, so only FI_WAIT_FD needs anything.
#[derive(Default)]
pub(crate) struct WaitObject {
    bell: Option<Bell>,
    /// `fi_trywait` has let the program sleep, and nothing has happened since.
    is_armed: bool,
}

impl WaitObject {
    pub fn open(kind: c_int) -> Outcome<Self> {
        let bell = match kind {
            FI_WAIT_NONE | FI_WAIT_UNSPEC | FI_WAIT_YIELD => None,
            FI_WAIT_FD => Some(Bell::new().or(Err(Errno(FI_EMFILE)))?),
            _ => return Err(Errno(FI_ENOSYS)),
        };
        let is_armed = false;
        Ok(Self { bell, is_armed })
    }

    pub fn is_armed(&self) -> bool {
        self.is_armed
    }

    /// Makes the descriptor readable, if the program may be asleep on it.
    #[inline]
    pub fn signal(&mut self) {
        if self.is_armed {
            self.is_armed = false;
            self.bell.iter().for_each(Bell::ring);
        }
    }
}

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
