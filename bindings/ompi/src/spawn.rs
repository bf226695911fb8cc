//! Spawning in Open MPI 5.
//!
//! Ranks can talk only if they use the same parts of Open MPI. Version 4 gives children their
//! parent's settings and all that `mpirun -x` exported. Version 5 gives them neither.

use std::env;
use std::ffi::{CStr, CString, c_char, c_int};
use std::os::unix::ffi::OsStrExt;

use crate::choice::PARENT;
use crate::lifecycle::choice;
use crate::mpi::{self, Handle, check, code};
use crate::symbols::interpose;

interpose! {
    fn MPI_Comm_spawn(
        program: *const c_char, arguments: *mut *mut c_char, ranks: c_int, info: Handle,
        root: c_int, comm: Handle, children: *mut Handle, codes: *mut c_int,
    ) via next {
        // SAFETY: the caller's own call, with a copy of its info.
        unsafe {
            with_settings(1, &info, root, comm, |info| {
                next(program, arguments, ranks, *info, root, comm, children, codes)
            })
        }
    }
}

interpose! {
    fn MPI_Comm_spawn_multiple(
        count: c_int, programs: *mut *mut c_char, arguments: *mut *mut *mut c_char, ranks: *const c_int,
        infos: *const Handle, root: c_int, comm: Handle, children: *mut Handle, codes: *mut c_int,
    ) via next {
        // SAFETY: the caller's own call, with copies of its infos.
        unsafe {
            with_settings(count, infos, root, comm, |infos| {
                next(count, programs, arguments, ranks, infos, root, comm, children, codes)
            })
        }
    }
}

/// Calls `spawn` with infos that carry the settings. Only the root's infos mean anything.
unsafe fn with_settings(
    count: c_int,
    infos: *const Handle,
    root: c_int,
    comm: Handle,
    spawn: impl FnOnce(*const Handle) -> c_int,
) -> c_int {
    let chose = choice().is_some_and(|choice| !choice.settings.is_empty())
        && mpi::version() >= Some([5, 0, 0]);
    let mut rank = -1;
    if chose && comm != mpi::comm_null() {
        // SAFETY: it is a communicator.
        unsafe { mpi::comm_rank(comm, &mut rank) };
    }
    if !chose || rank != root || infos.is_null() {
        return spawn(infos);
    }
    // SAFETY: the root has `count` infos.
    let copy = |index| unsafe { Info::with_settings(*infos.offset(index)) };
    let copies: Result<Vec<Info>, c_int> = (0..count as isize).map(copy).collect();
    code(copies.and_then(|copies| check(spawn(copies.as_ptr().cast()))))
}

#[repr(transparent)]
struct Info(Handle);

impl Info {
    /// `MPI_MAX_INFO_VAL`, less its null.
    const MAX_LEN: usize = 255;

    unsafe fn with_settings(original: Handle) -> Result<Self, c_int> {
        // Its value is lines of NAME=VALUE, of which a later one wins.
        let key = c"PMIX_ENVAR";
        let mut handle = mpi::info_null();
        let mut old = [0_u8; Self::MAX_LEN + 1];
        // SAFETY: the caller vouches for the original, and the buffer is as long as MPI is told.
        unsafe {
            check(match original == mpi::info_null() {
                true => mpi::info_create(&mut handle),
                false => mpi::info_dup(original, &mut handle),
            })?;
            let (info, room) = (Self(handle), Self::MAX_LEN as c_int);
            let buffer = old.as_mut_ptr().cast();
            check(mpi::info_get(handle, key.as_ptr(), room, buffer, &mut 0))?;
            let old = CStr::from_bytes_until_nul(&old).unwrap_or_default();
            check(mpi::info_set(handle, key.as_ptr(), extend(old).as_ptr()))?;
            Ok(info)
        }
    }
}

impl Drop for Info {
    fn drop(&mut self) {
        // SAFETY: it is ours.
        unsafe { mpi::info_free(&mut self.0) };
    }
}

/// Puts the variables that a child needs before the program's own `lines`.
fn extend(lines: &CStr) -> CString {
    let is_needed = |name: &str| match name {
        // Each node of a lab has a socket of its own.
        "MBCF_SOCKET" => env::var_os("MBCF_LAB").is_none(),
        "LD_PRELOAD" | "LD_LIBRARY_PATH" | "ASAN_OPTIONS" => true,
        "MBCF_DIRECT" | "MBCF_PREFER_DIRECT" => true,
        _ => name.starts_with("FI_"),
    };
    let shares_memory = choice().is_some_and(|choice| choice.shares_memory);
    let mut text = format!("{PARENT}={}\n", u8::from(shares_memory)).into_bytes();
    for (name, value) in env::vars_os() {
        if name.to_str().is_some_and(is_needed) && !value.as_bytes().contains(&b'\n') {
            text.extend([name.as_bytes(), b"=", value.as_bytes(), b"\n"].concat());
        }
    }
    text.extend(lines.to_bytes());
    CString::new(text).unwrap_or_default()
}
