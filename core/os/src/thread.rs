//! Threads that take little address space.
//!
//! The C library sets 64 MiB aside for each thread that calls its allocator, and that counts against
//! the program's `ulimit -v`. The standard library's threads call it as they start.

use std::ffi::{CStr, c_void};
use std::io;
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::process::{forks, watch_forks};

/// As the standard library's threads have. It also holds the program's thread-local variables.
const STACK: usize = 2 << 20;

/// A thread, which goes on by itself if this is dropped.
#[derive(Debug)]
pub struct Thread {
    id: libc::pthread_t,
    /// The process's count of forks. A child has none of its parent's threads.
    forks: u32,
}

impl Thread {
    /// Waits for it to end, unless it is the caller.
    pub fn join(self) {
        // SAFETY: it is called only for a thread of this process, neither joined nor detached.
        let join = || unsafe { libc::pthread_join(self.id, std::ptr::null_mut()) };
        if self.forks == forks() && join() == 0 {
            std::mem::forget(self);
        }
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        if self.forks == forks() {
            // SAFETY: as in `join`.
            unsafe { libc::pthread_detach(self.id) };
        }
    }
}

/// Starts a thread. A panic ends only that thread.
pub fn spawn<F: FnOnce() + Send + 'static>(name: &'static CStr, run: F) -> io::Result<Thread> {
    extern "C" fn start<F: FnOnce()>(work: *mut c_void) -> *mut c_void {
        // SAFETY: `spawn` has given this thread the box.
        let (name, run) = *unsafe { Box::from_raw(work.cast::<(&CStr, F)>()) };
        _ = nix::sys::prctl::set_name(name);
        _ = catch_unwind(AssertUnwindSafe(run));
        std::ptr::null_mut()
    }
    let (work, mut attributes) = (Box::into_raw(Box::new((name, run))), MaybeUninit::uninit());
    let mut id = 0;
    watch_forks();
    // SAFETY: the attributes are initialised first, and the box is taken back only if the thread
    // never starts.
    unsafe {
        let attributes = attributes.as_mut_ptr();
        libc::pthread_attr_init(attributes);
        libc::pthread_attr_setstacksize(attributes, STACK);
        let code = libc::pthread_create(&mut id, attributes, start::<F>, work.cast());
        libc::pthread_attr_destroy(attributes);
        if code != 0 {
            drop(Box::from_raw(work));
            return Err(io::Error::from_raw_os_error(code));
        }
    }
    Ok(Thread { id, forks: forks() })
}
