//! The calls that block until they have taken effect, and work on any memory.

use std::ffi::{c_int, c_void};

use mbcf_user::{Fault, PBox, Reply, raw};

use crate::boundary::{buffer, give};
use crate::error::{Error, Result, code};
use crate::instance::{Instance, call};
use crate::pbox::{data, target};

#[unsafe(no_mangle)]
unsafe extern "C" fn mbcf_put(ltask: c_int, to: u64, from: *const c_void, len: usize) -> c_int {
    call(code::DEVICE, |instance| {
        let to = target(instance, ltask, instance.task.key(), to, len)?;
        // SAFETY: the header's contract.
        let from = unsafe { data(instance, from.cast(), len) }?;
        carry_out(instance, &PBox::write(to, from)).map(|_| 0)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mbcf_get(ltask: c_int, from: u64, to: *mut c_void, len: usize) -> c_int {
    call(code::DEVICE, |instance| {
        let task = &instance.task;
        let from = target(instance, ltask, task.key(), from, len)?;
        // Peers may be writing exported memory, so no `&mut [u8]` is made of that.
        if let Some(place) = instance.heap.find_all(to.cast_const(), len)? {
            let read = PBox::read_into(from, raw::slice(task, place.addr, len));
            return carry_out(instance, &read).map(|_| 0);
        }
        // SAFETY: the header's contract.
        let to = unsafe { buffer(to.cast(), len) }.map_err(|error| error.or_code(code::LENGTH))?;
        guarded(instance, &PBox::read(from, len), || task.read(from, to)).map(|()| 0)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mbcf_fetch_add(ltask: c_int, at: u64, amount: u64, old: *mut u64) -> c_int {
    // SAFETY: the header's contract.
    unsafe { atomic(ltask, at, old, |word| PBox::fetch_add(word, amount)) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mbcf_swap(ltask: c_int, at: u64, value: u64, old: *mut u64) -> c_int {
    // SAFETY: the header's contract.
    unsafe { atomic(ltask, at, old, |word| PBox::swap(word, value)) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mbcf_compare_swap(
    ltask: c_int,
    at: u64,
    expected: u64,
    value: u64,
    old: *mut u64,
) -> c_int {
    // SAFETY: the header's contract.
    unsafe {
        atomic(ltask, at, old, |word| {
            PBox::compare_swap(word, expected, value)
        })
    }
}

/// # Safety
///
/// `old` is null or can be written.
unsafe fn atomic(
    ltask: c_int,
    at: u64,
    old: *mut u64,
    build: impl FnOnce(mbcf_user::Handle) -> PBox<'static>,
) -> c_int {
    call(code::DEVICE, |instance| {
        let word = target(instance, ltask, instance.task.key(), at, 8)?;
        let reply = carry_out(instance, &build(word))?;
        // SAFETY: the caller's promise.
        unsafe { give(old, reply.value()) };
        Ok(0)
    })
}

fn carry_out(instance: &Instance, pbox: &PBox<'_>) -> Result<Reply> {
    guarded(instance, pbox, || instance.task.call(pbox))
}

/// Runs `send` unless it might be the flag for data that was lost. A fault is returned as its own code.
fn guarded<T>(
    instance: &Instance,
    pbox: &PBox<'_>,
    send: impl FnOnce() -> mbcf_user::Result<T>,
) -> Result<T> {
    let admitted = instance.failures.admit(std::slice::from_ref(pbox));
    let _permit = admitted.map_err(|error| error.or_code(Fault::AfterLoss as c_int))?;
    send().map_err(|error| match error.fault() {
        Some(fault) => Error::coded(fault as c_int, error),
        None => error.into(),
    })
}
