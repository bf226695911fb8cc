//! `fi_cq`: completion queues.

use std::ffi::{CString, c_int};
use std::mem::offset_of;
use std::ptr::null_mut;

use mbcf_match::Address;

use crate::abi::*;
use crate::object::{Class, hand_out, index};
use crate::progress::{poll, wait};
use crate::state::{Failure, Queue, State, WaitObject, lock};
use crate::wait_object;

const OPS: CqOps = CqOps {
    size: size_of::<CqOps>(),
    read,
    readfrom,
    readerr,
    sread,
    sreadfrom,
    signal,
    strerror,
};

pub(crate) unsafe extern "C" fn open(
    _: *mut FidDomain,
    attr: *mut CqAttr,
    out: Out<FidCq>,
    context: Opaque,
) -> c_int {
    // SAFETY: the contract.
    status(|| unsafe {
        let attr = attr.as_mut().ok_or(Errno(FI_EINVAL))?;
        let wait = WaitObject::open(attr.wait_obj)?;
        if attr.format == FI_CQ_FORMAT_UNSPEC {
            attr.format = FI_CQ_FORMAT_CONTEXT;
        }
        let entry_size = match attr.format {
            FI_CQ_FORMAT_CONTEXT => offset_of!(CqEntry, flags),
            FI_CQ_FORMAT_MSG => offset_of!(CqEntry, buf),
            FI_CQ_FORMAT_DATA => offset_of!(CqEntry, tag),
            FI_CQ_FORMAT_TAGGED => size_of::<CqEntry>(),
            _ => return Err(Errno(FI_ENOSYS)),
        };
        let index = lock().sinks.queues.insert(Queue {
            entry_size,
            wait,
            ..Queue::default()
        });
        hand_out(out, context, index, |fid| FidCq { fid, ops: &OPS });
        Ok(())
    })
}

impl Class for FidCq {
    const CLASS: usize = FI_CLASS_CQ;
    const OPS: &'static Ops = &Ops {
        control: wait_object::control,
        ..Self::PLAIN
    };

    fn release(index: usize) -> Outcome {
        let mut state = lock();
        require(!state.any_endpoint(|it| it.uses_queue(index)), FI_EBUSY)?;
        state.sinks.queues.remove(index);
        Ok(())
    }
}

/// Moves entries out, up to the first failure.
///
/// # Safety
///
/// `out`, and `sources` unless null, must have room for `count` entries.
#[inline]
unsafe fn take(
    state: &mut State,
    index: usize,
    out: *mut u8,
    count: usize,
    sources: *mut FiAddr,
) -> isize {
    let (queue, mut taken) = (&mut state.sinks.queues[index], 0);
    while let Some(entry) = queue
        .entries
        .front_mut()
        .filter(|entry| taken < count && entry.failure.is_none())
    {
        let place = |(vector, address)| state.vectors.get(vector)?.place_of(address);
        if entry.needs_source && entry.source.is_some_and(|source| place(source).is_none()) {
            entry.failure = Some(Failure::plain(FI_EADDRNOTAVAIL));
            break;
        }
        // SAFETY: the caller's promise.
        unsafe {
            let public = (&raw const entry.public).cast();
            out.add(taken * queue.entry_size)
                .copy_from_nonoverlapping(public, queue.entry_size);
            if !sources.is_null() {
                sources
                    .add(taken)
                    .write(entry.source.and_then(place).unwrap_or(FI_ADDR_NOTAVAIL));
            }
        }
        queue.entries.pop_front();
        taken += 1;
    }
    match queue.entries.front() {
        None if taken == 0 => -FI_EAGAIN as isize,
        Some(entry) if taken == 0 && entry.failure.is_some() => -FI_EAVAIL as isize,
        _ => taken as isize,
    }
}

unsafe extern "C" fn read(cq: *mut FidCq, out: *mut u8, count: usize) -> isize {
    // SAFETY: the contract.
    unsafe { readfrom(cq, out, count, null_mut()) }
}

#[inline]
unsafe extern "C" fn readfrom(
    cq: *mut FidCq,
    out: *mut u8,
    count: usize,
    sources: *mut FiAddr,
) -> isize {
    // SAFETY: the contract.
    unsafe {
        let index = index(cq);
        // Reading no entries is how a program asks for progress alone.
        let ready = |state: &mut State| count > 0 && !state.sinks.queues[index].entries.is_empty();
        match poll(ready) {
            Some(mut state) => take(&mut state, index, out, count, sources),
            None => -FI_EAGAIN as isize,
        }
    }
}

unsafe extern "C" fn sread(
    cq: *mut FidCq,
    out: *mut u8,
    count: usize,
    condition: Opaque,
    timeout: c_int,
) -> isize {
    // SAFETY: the contract.
    unsafe { sreadfrom(cq, out, count, null_mut(), condition, timeout) }
}

unsafe extern "C" fn sreadfrom(
    cq: *mut FidCq,
    out: *mut u8,
    count: usize,
    sources: *mut FiAddr,
    _: Opaque,
    timeout: c_int,
) -> isize {
    // SAFETY: the contract.
    let index = unsafe { index(cq) };
    let mut state = wait(timeout, |state| {
        let queue = &mut state.sinks.queues[index];
        !queue.entries.is_empty() || std::mem::take(&mut queue.signalled)
    });
    // SAFETY: the contract.
    unsafe { take(&mut state, index, out, count, sources) }
}

/// Writes nothing past `err_data_size`, where the structure of an older program ends.
unsafe extern "C" fn readerr(cq: *mut FidCq, out: *mut CqErrEntry, _: u64) -> isize {
    // SAFETY: the contract.
    let (index, out) = unsafe { (index(cq), &mut *out) };
    let queue = &mut lock().sinks.queues[index];
    let oldest = queue.entries.front_mut();
    let Some((failure, public, source)) =
        oldest.and_then(|entry| Some((entry.failure.take()?, entry.public, entry.source)))
    else {
        return -FI_EAGAIN as isize;
    };
    queue.entries.pop_front();
    let room = out.err_data_size;
    *out = CqErrEntry {
        op_context: public.op_context,
        flags: public.flags,
        len: public.len,
        buf: public.buf,
        data: public.data,
        tag: public.tag,
        olen: failure.overflow,
        err: failure.errno.0,
        prov_errno: failure.errno.0,
        err_data: if room == 0 { null_mut() } else { out.err_data },
        err_data_size: 0,
    };
    if let Some((_, sender)) = source.filter(|_| failure.errno.0 == FI_EADDRNOTAVAIL) {
        queue.unknown_source = sender.to_bytes();
        let name = queue.unknown_source.as_mut_ptr();
        if room == 0 {
            (out.err_data, out.err_data_size) = (name.cast(), Address::BYTES);
        } else {
            out.err_data_size = room.min(Address::BYTES);
            // SAFETY: the contract, by which a size other than 0 is that of the program's buffer.
            unsafe { out.err_data.cast::<u8>().copy_from(name, out.err_data_size) };
        }
    }
    let cause = failure
        .cause
        .and_then(|cause| CString::new(cause.to_string()).ok());
    queue.last_cause = cause.unwrap_or_default();
    1
}

unsafe extern "C" fn signal(cq: *mut FidCq) -> c_int {
    // SAFETY: the contract.
    let queue = &mut lock().sinks.queues[unsafe { index(cq) }];
    queue.signalled = true;
    queue.wait.signal();
    0
}

unsafe extern "C" fn strerror(
    cq: *mut FidCq,
    _: c_int,
    _: Opaque,
    text: *mut u8,
    room: usize,
) -> *const u8 {
    // SAFETY: the contract.
    unsafe {
        let cause = &lock().sinks.queues[index(cq)].last_cause;
        if text.is_null() || room == 0 {
            return cause.as_ptr().cast();
        }
        give_text(cause.as_bytes(), text, room);
    }
    text
}
