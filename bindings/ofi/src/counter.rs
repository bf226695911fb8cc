//! `fi_cntr`: counters of completions.

use std::ffi::c_int;

use crate::abi::*;
use crate::object::{Class, hand_out, index};
use crate::progress::{poll, wait};
use crate::state::{Counter, WaitObject, lock};
use crate::wait_object;

// Which of a counter's two counts a call is for.
const SUCCESSES: bool = true;
const FAILURES: bool = false;

const OPS: CntrOps = CntrOps {
    size: size_of::<CntrOps>(),
    read: read::<SUCCESSES>,
    readerr: read::<FAILURES>,
    add: add::<SUCCESSES>,
    set: set::<SUCCESSES>,
    wait: wait_for,
    adderr: add::<FAILURES>,
    seterr: set::<FAILURES>,
};

pub(crate) unsafe extern "C" fn open(
    _: *mut FidDomain,
    attr: *mut CntrAttr,
    out: Out<FidCntr>,
    context: Opaque,
) -> c_int {
    // SAFETY: the contract.
    status(|| unsafe {
        let mut counter = Counter::default();
        if let Some(attr) = attr.as_ref() {
            counter.wait = WaitObject::open(attr.wait_obj)?;
            require(
                attr.events == FI_CNTR_EVENTS_COMP && attr.flags == 0,
                FI_ENOSYS,
            )?;
        }
        let index = lock().sinks.counters.insert(counter);
        hand_out(out, context, index, |fid| FidCntr { fid, ops: &OPS });
        Ok(())
    })
}

impl Class for FidCntr {
    const CLASS: usize = FI_CLASS_CNTR;
    const OPS: &'static Ops = &Ops {
        control: wait_object::control,
        ..Self::PLAIN
    };

    fn release(index: usize) -> Outcome {
        let mut state = lock();
        let in_use = state.any_endpoint(|it| it.uses_counter(index))
            || state.any_registration(|it| it.counter == Some(index));
        require(!in_use, FI_EBUSY)?;
        state.sinks.counters.remove(index);
        Ok(())
    }
}

unsafe extern "C" fn read<const WHICH: bool>(cntr: *mut FidCntr) -> u64 {
    // SAFETY: the contract.
    let index = unsafe { index(cntr) };
    let polled = poll(|state| state.sinks.counters[index].has_news);
    let counter = &mut polled.unwrap_or_else(lock).sinks.counters[index];
    counter.has_news = false;
    match WHICH {
        SUCCESSES => counter.successes,
        FAILURES => counter.failures,
    }
}

unsafe extern "C" fn add<const WHICH: bool>(cntr: *mut FidCntr, value: u64) -> c_int {
    // SAFETY: the contract.
    lock().sinks.counters[unsafe { index(cntr) }].change(WHICH, |count| count.wrapping_add(value));
    0
}

unsafe extern "C" fn set<const WHICH: bool>(cntr: *mut FidCntr, value: u64) -> c_int {
    // SAFETY: the contract.
    lock().sinks.counters[unsafe { index(cntr) }].change(WHICH, |_| value);
    0
}

unsafe extern "C" fn wait_for(cntr: *mut FidCntr, threshold: u64, timeout: c_int) -> c_int {
    // SAFETY: the contract.
    let index = unsafe { index(cntr) };
    let failures = lock().sinks.counters[index].failures;
    let verdict = |counter: &Counter| match counter {
        _ if counter.successes >= threshold => Some(0),
        _ => (counter.failures != failures).then_some(-FI_EAVAIL),
    };
    let state = wait(timeout, |state| {
        verdict(&state.sinks.counters[index]).is_some()
    });
    verdict(&state.sinks.counters[index]).unwrap_or(-FI_ETIMEDOUT)
}
