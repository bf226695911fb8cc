//! Waiting: for a word, for the task's operations, and for a wake-up.

use std::ffi::{c_int, c_uint};
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Acquire;

use mbcf_user::Class;

use crate::boundary::{give, timeout};
use crate::error::Error;
use crate::instance::call;

const TASK_WAKEUP_MBCF: c_uint = 1;

/// `EMB_STRUCT`: the requests and replies of writes, of reads and of atomics.
type EmbStruct = [[c_uint; 2]; 3];

/// 1 if the wait ended before its time, and otherwise 0.
fn in_time(waited: mbcf_user::Result<()>) -> Result<c_int, Error> {
    match waited {
        Ok(()) => Ok(1),
        Err(mbcf_user::Error::TimedOut) => Ok(0),
        Err(error) => Err(error.into()),
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mbcf_wait(word: *mut c_int, old: c_int, millis: c_int) -> c_int {
    call(-1, |instance| {
        instance.heap.locate("the word", word, 4)?;
        if !word.is_aligned() {
            let cure = "the word is misaligned; put it at a multiple of 4";
            return Err(Error::new(cure));
        }
        // SAFETY: the word is aligned, and the program does not free it while it waits for it.
        let word = unsafe { AtomicI32::from_ptr(word) };
        let changed = || word.load(Acquire) != old;
        in_time(instance.task.wait_until(timeout(millis), changed))
    })
}

#[unsafe(no_mangle)]
extern "C" fn mbcf_fence() -> c_int {
    call(-1, |instance| {
        instance.failures.report(instance.task.fence()).map(|()| 0)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mbcf_emb(level: c_int, counters: *mut EmbStruct) -> c_int {
    call(-1, |instance| {
        if counters.is_null() {
            return Err(Error::null("the EMB_STRUCT"));
        }
        let pair = |class| {
            let level = level.try_into().unwrap_or(u8::MAX);
            let counts = instance.task.counts(level, class);
            counts.map(|counts| [counts.requests as c_uint, counts.replies as c_uint])
        };
        let all = [
            pair(Class::Write)?,
            pair(Class::Read)?,
            pair(Class::Atomic)?,
        ];
        // SAFETY: the header's contract.
        unsafe { give(counters, all) };
        Ok(0)
    })
}

#[unsafe(no_mangle)]
extern "C" fn conditional_sleep(millis: c_int, condition: c_uint) -> c_int {
    call(-1, |instance| match condition {
        TASK_WAKEUP_MBCF => Ok(instance.task.sleep(timeout(millis))?.into()),
        0 => in_time(instance.task.wait_until(timeout(millis), || false)),
        _ => Err(Error::new(format_args!(
            "the condition is {condition}; use TASK_WAKEUP_MBCF or 0"
        ))),
    })
}
