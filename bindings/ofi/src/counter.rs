//! Counters of completions.

use std::ffi::c_int;

use crate::abi::*;
use crate::object::{Class, hand_out, index};
use crate::progress::{poll, wait};
use crate::state::lock;
use crate::wait_object::{self, WaitObject};

#[derive(Default)]
pub(crate) struct Counter {
    pub successes: u64,
    pub failures: u64,
    /// It has changed since the program last read it.
    pub has_news: bool,
    pub wait: WaitObject,
}

impl Counter {
    #[inline]
    pub fn count(&mut self, succeeded: bool) {
        let count = if succeeded {
            &mut self.successes
        } else {
            &mut self.failures
        };
        *count = count.wrapping_add(1);
        self.changed();
    }

    fn changed(&mut self) {
        self.has_news = true;
        self.wait.signal();
    }
}

const OPS: CntrOps = CntrOps {
    size: size_of::<CntrOps>(),
    read,
    readerr,
    add: change::<false, true>,
    set: change::<false, false>,
    wait: wait_for,
    adderr: change::<true, true>,
    seterr: change::<true, false>,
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
        hand_out(
            out,
            FidCntr {
                fid: FidCntr::fid(context),
                ops: &OPS,
            },
            index,
        );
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
        let in_use = state
            .endpoints
            .iter()
            .any(|(_, endpoint)| endpoint.uses_counter(index))
            || state
                .registrations
                .iter()
                .any(|(_, it)| it.counter == Some(index));
        require(!in_use, FI_EBUSY)?;
        state.sinks.counters.remove(index);
        Ok(())
    }
}

unsafe extern "C" fn read(cntr: *mut FidCntr) -> u64 {
    // SAFETY: the contract.
    let index = unsafe { index(cntr) };
    let polled = poll(|state| state.sinks.counters[index].has_news);
    let mut state = polled.unwrap_or_else(lock);
    let counter = &mut state.sinks.counters[index];
    counter.has_news = false;
    counter.successes
}

unsafe extern "C" fn readerr(cntr: *mut FidCntr) -> u64 {
    // SAFETY: the contract.
    let index = unsafe { index(cntr) };
    let polled = poll(|state| state.sinks.counters[index].has_news);
    let counter = &mut polled.unwrap_or_else(lock).sinks.counters[index];
    counter.has_news = false;
    counter.failures
}

unsafe extern "C" fn change<const FAILURES: bool, const ADD: bool>(
    cntr: *mut FidCntr,
    value: u64,
) -> c_int {
    // SAFETY: the contract.
    let counter = &mut lock().sinks.counters[unsafe { index(cntr) }];
    let count = if FAILURES {
        &mut counter.failures
    } else {
        &mut counter.successes
    };
    *count = if ADD {
        count.wrapping_add(value)
    } else {
        value
    };
    counter.changed();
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
