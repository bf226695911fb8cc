//! Threads that take little address space.
//!
//! The C library sets 64 MiB aside for each thread that calls its allocator, and that counts against
//! the program's `ulimit -v`. The standard library's threads call it as they start.

use std::ffi::{CStr, c_void};
use std::io;
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// As the standard library's threads have. It also holds the program's thread-local variables.
const STACK: usize = 2 << 20;

/// Starts a detached thread. A panic ends only that thread.
pub fn spawn<F: FnOnce() + Send + 'static>(name: &'static CStr, run: F) -> io::Result<()> {
    extern "C" fn start<F: FnOnce()>(work: *mut c_void) -> *mut c_void {
        // SAFETY: `spawn` has given this thread the box.
        let (name, run) = *unsafe { Box::from_raw(work.cast::<(&CStr, F)>()) };
        _ = nix::sys::prctl::set_name(name);
        _ = catch_unwind(AssertUnwindSafe(run));
        std::ptr::null_mut()
    }
    let (work, mut attributes) = (Box::into_raw(Box::new((name, run))), MaybeUninit::uninit());
    // SAFETY: the attributes are initialised first, and the box is taken back only if the thread
    // never starts.
    unsafe {
        let attributes = attributes.as_mut_ptr();
        libc::pthread_attr_init(attributes);
        libc::pthread_attr_setstacksize(attributes, STACK);
        libc::pthread_attr_setdetachstate(attributes, libc::PTHREAD_CREATE_DETACHED);
        let code = libc::pthread_create(&mut 0, attributes, start::<F>, work.cast());
        libc::pthread_attr_destroy(attributes);
        if code != 0 {
            drop(Box::from_raw(work));
            return Err(io::Error::from_raw_os_error(code));
        }
    }
    Ok(())
}
