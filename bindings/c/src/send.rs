//! `mbcf_send`.

use std::ffi::c_int;
use std::ptr;

use mbcf_user::{Fault, MAX_RECORD, PBox, raw};

use crate::error::{Error, Result, code};
use crate::instance::{Instance, call};
use crate::pbox::{Converted, MbcfPbox};

/// Where the guide's payload starts in a frame.
const HEADER: u64 = 44;

#[unsafe(no_mangle)]
unsafe extern "C" fn mbcf_send(pbox: *const MbcfPbox, flagp: *mut c_int) -> c_int {
    call(code::DEVICE, |instance| {
        // SAFETY: the header's contract, for the PBoxes and their data.
        unsafe {
            let first = required(pbox)?.convert(instance, flagp)?;
            match first.next.is_null() && !first.reports_unblock {
                true => send(instance, &[first.pbox]),
                false => send_chain(instance, pbox, first),
            }
        }
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sss_mbsend_pbox(pbox: *const MbcfPbox, flagp: *mut c_int) -> c_int {
    // SAFETY: the same contract.
    unsafe { mbcf_send(pbox, flagp) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn write_taskdata(pbox: *const MbcfPbox, flagp: *mut c_int) -> c_int {
    call(code::DEVICE, |instance| {
        // SAFETY: the header's contract.
        let write = unsafe {
            let write = required(pbox)?.as_write(!flagp.is_null());
            write.convert(instance, flagp)?.pbox
        };
        send(instance, &[write])
    })
}

/// A copy, since the PBox itself may lie where peers can write.
///
/// # Safety
///
/// `pbox` is null or can be read.
#[inline]
unsafe fn required(pbox: *const MbcfPbox) -> Result<MbcfPbox> {
    match pbox.is_null() {
        true => Err(Error::null("the PBox").or_code(code::COMMAND)),
        // SAFETY: the caller's promise.
        false => Ok(unsafe { pbox.read() }),
    }
}

/// Converts the whole chain first, so that nothing is sent if any of it is wrong. `link` is what the
/// PBox `at` its start has become.
///
/// # Safety
///
/// Each PBox of the chain, and its data, lasts for the call.
unsafe fn send_chain(
    instance: &Instance,
    mut at: *const MbcfPbox,
    mut link: Converted<'_>,
) -> Result<c_int> {
    let (mut chain, mut watched, mut checkpoint) = (Vec::new(), Vec::new(), ptr::null());
    loop {
        watched.extend(link.reports_unblock.then_some(chain.len()));
        chain.push(link.pbox);
        // Brent's method: sooner or later the checkpoint stays in a loop for a whole turn.
        if chain.len().is_power_of_two() {
            checkpoint = at;
        }
        at = link.next;
        if at.is_null() {
            break;
        } else if at == checkpoint {
            let cure = "the chain of PBoxes loops; clear the link flags of its last";
            return Err(Error::coded(code::CHAIN, cure));
        }
        // SAFETY: the caller's promise.
        link = unsafe { required(at)?.convert(instance, ptr::null_mut()) }?;
    }
    let sent = send(instance, &chain)?;
    for signal in watched {
        instance.unblocking.watch(&chain[signal])?;
    }
    Ok(sent)
}

/// Everything leaves at once, since the program may now spin on a word and never call again.
#[inline]
fn send(instance: &Instance, chain: &[PBox<'_>]) -> Result<c_int> {
    let (task, lost) = (&instance.task, |unsent: &[PBox<'_>], error: Error| {
        let refuse = |pbox| raw::refuse(&instance.task, pbox, Fault::AfterLoss);
        unsent.iter().for_each(refuse);
        error.or_code(code::LOST)
    });
    for word in chain.iter().filter_map(PBox::status_addr) {
        instance.unblocking.forget(word..word + 4);
    }
    let admitted = instance.failures.admit(chain);
    let _permit = admitted.map_err(|error| lost(chain, error))?;

    let mut rest = chain;
    while let Some(at) = rest.iter().position(|pbox| sent(pbox) > MAX_RECORD as u64) {
        task.post_chain(&rest[..at])?;
        let outcome = task.call(&rest[at]);
        rest = &rest[at + 1..];
        match outcome {
            Err(mbcf_user::Error::Failed(failure)) => {
                instance.failures.note(&failure);
                if failure.fault.is_loss() && !rest.is_empty() {
                    return Err(lost(rest, Error::new(failure)));
                }
            }
            other => _ = other?,
        }
    }
    task.post_chain(rest)?;
    let length: u64 = chain.iter().map(|pbox| HEADER + sent(pbox)).sum();
    Ok(length.try_into().unwrap_or(c_int::MAX))
}

/// The bytes of data that an operation carries to its target.
#[inline]
fn sent(pbox: &PBox<'_>) -> u64 {
    u64::from(pbox.op().sends_data()) * pbox.target().size()
}
