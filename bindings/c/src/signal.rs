//! Signals and their handlers.

use std::cell::Cell;
use std::ffi::{c_int, c_uint};
use std::mem::offset_of;
use std::ptr;
use std::sync::atomic::Ordering::Release;

use mbcf_proto::layout::signal::*;
use mbcf_proto::layout::{RecordHeader, SignalHeader};
use mbcf_user::Call;
use mbcf_user::raw::{self, lock};

use crate::boundary::give;
use crate::error::{Error, Result};
use crate::instance::{Instance, call};

type Handler = unsafe extern "C" fn(*mut u8, *mut SignalHeader, c_int) -> c_int;

thread_local! {
    /// The call that this thread's handler is running for, or null.
    static RUNNING: Cell<*const Call<'static>> = const { Cell::new(ptr::null()) };
}

fn run(handler: Handler, call: &Call<'_>) {
    // Holding the instance keeps the handler's memory mapped if another thread finalizes.
    let Ok(instance) = Instance::current() else {
        return;
    };
    let (heap, invocation) = (&instance.heap, raw::invocation(call));
    let (data, signal) = (invocation.data, invocation.signal);
    let (data, signal) = (heap.pointer(data), heap.pointer(signal).cast());
    let outer = RUNNING.replace(ptr::from_ref(call).cast());
    // SAFETY: the program gave this function to be called so.
    unsafe { handler(data, signal, invocation.arg.cast_signed()) };
    RUNNING.set(outer);
}

/// Runs `act` on the call of the signal at `addr`, if this thread is in its handler.
fn with_call<T>(addr: u64, act: impl FnOnce(&Call<'_>) -> T) -> Option<T> {
    // SAFETY: `run` is further up this thread's stack, and borrows the call.
    let call = unsafe { RUNNING.get().as_ref() };
    call.filter(|call| raw::invocation(call).signal == addr)
        .map(act)
}

/// A signal holds its handlers' addresses, as the guide has it. The library takes them only as the
/// names of handlers that it was given, so nothing a peer writes there can run other code.
fn name(instance: &Instance, handler: Option<Handler>) -> Result<u64> {
    let Some(handler) = handler else { return Ok(0) };
    let name = handler as usize as u64;
    raw::name_handler(&instance.task, name, move |call| run(handler, call))?;
    Ok(name)
}

fn locate(instance: &Instance, signal: *mut SignalHeader) -> Result<u64> {
    let size = size_of::<SignalHeader>();
    instance.heap.locate("the MB_SIGNAL", signal, size)
}

#[unsafe(no_mangle)]
extern "C" fn mb_signal_init(
    signal: *mut SignalHeader,
    kind: c_uint,
    condition: c_uint,
    dsp: Option<Handler>,
    uls: Option<Handler>,
    address: u64,
) -> c_int {
    call(-1, |instance| {
        let (heap, invoke) = (&instance.heap, kind & INVOKE_TYPE_MASK);
        if matches!(invoke, DSP_INVOKE | DSP_BY_ULS) && dsp.is_none() {
            return Err(Error::null("dsp"));
        } else if matches!(invoke, ULS_INVOKE | DSP_BY_ULS) && uls.is_none() {
            return Err(Error::null("uls"));
        }
        let stores = kind & DATAOP_TYPE_MASK != NONW || invoke == MEMW_SSP;
        let store = heap.find(heap.pointer(address));
        if stores && (store.is_none() || !address.is_multiple_of(4)) {
            return Err(Error::new(
                "address is not a word of exported memory; give mbcf_addr of the FIFO or buffer",
            ));
        }
        let header = SignalHeader {
            kind,
            condition,
            dsp: name(instance, dsp)?,
            uls: name(instance, uls)?,
            address,
            size: store.map_or(0, |store| store.room as u64),
            ..SignalHeader::default()
        };
        let addr = locate(instance, signal)?;
        raw::init_signal(&instance.task, addr, &header)?;
        lock(&instance.signal_offsets).remove(&addr);
        Ok(0)
    })
}

#[unsafe(no_mangle)]
extern "C" fn mb_signal_flag_reset(signal: *mut SignalHeader, offset: c_uint) -> c_int {
    // SAFETY: a null pointer is not written.
    unsafe { mb_signal_flag_reset_arg(signal, offset, ptr::null_mut()) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mb_signal_flag_reset_arg(
    signal: *mut SignalHeader,
    offset: c_uint,
    arg0: *mut c_int,
) -> c_int {
    call(-2, |instance| {
        let (task, addr) = (&instance.task, locate(instance, signal)?);
        let header = raw::with_memory(task, addr, size_of::<SignalHeader>(), |header| {
            header.source().value::<SignalHeader>(0)
        });
        let aligned = addr.is_multiple_of(SignalHeader::ALIGN) && offset.is_multiple_of(4);
        let header = header.flatten();
        let header = header.filter(|header| aligned && is_valid(header.kind, header.condition));
        let header = header.ok_or_else(|| {
            Error::new("give a signal that mb_signal_init has set up, and a multiple of 4")
        })?;
        // The guide's handler takes one record each time round, so with a FIFO it is the records
        // that count. Under the other conditions each record has a call of its own.
        let queues =
            header.kind & DATAOP_TYPE_MASK == QUEW && header.condition == FIRST_ONLY_NONBLK;
        move_store(instance, addr, &header, offset.into())?;
        while !queues || raw::is_queue_empty(task, header.address) {
            match with_call(addr, |call| call.flag_reset()) {
                Some(true) if queues => {}
                Some(true) => break,
                _ => return Ok(0),
            }
        }
        if let Some(word) = next_arg(instance, &header) {
            // SAFETY: the header's contract.
            unsafe { give(arg0, word.cast_signed()) };
        }
        Ok(-1)
    })
}

/// Has the signal at `addr` store its data `offset` bytes into the buffer that it was set up with.
fn move_store(instance: &Instance, addr: u64, header: &SignalHeader, offset: u64) -> Result<()> {
    let has_buffer = matches!(header.kind & DATAOP_TYPE_MASK, MEMW | MEMW_OFFSET)
        || header.kind & INVOKE_TYPE_MASK == MEMW_SSP;
    let mut offsets = lock(&instance.signal_offsets);
    let before = offsets.get(&addr).copied().unwrap_or(0);
    if !has_buffer || offset == before {
        return Ok(());
    }
    let whole = header.size.saturating_add(before);
    if offset >= whole {
        return Err(Error::new(format_args!(
            "the offset is {offset}, but the signal's buffer has {whole} bytes"
        )));
    }
    let address = (
        offset_of!(SignalHeader, address),
        header.address.wrapping_sub(before).wrapping_add(offset),
    );
    let size = (offset_of!(SignalHeader, size), whole - offset);
    // Between the two stores, the buffer must not seem to reach past its end.
    let stores = if offset > before {
        [size, address]
    } else {
        [address, size]
    };
    raw::with_memory(&instance.task, addr, size_of::<SignalHeader>(), |signal| {
        for (field, value) in stores {
            signal
                .u64_at(field)
                .inspect(|word| word.store(value, Release));
        }
    });
    offsets.insert(addr, offset);
    Ok(())
}

/// The `arg0` of the signal that a handler goes round again for, where its data can be found.
fn next_arg(instance: &Instance, header: &SignalHeader) -> Option<u32> {
    let (task, skip) = (&instance.task, size_of::<RecordHeader>() as u64);
    match (
        header.kind & INVOKE_TYPE_MASK,
        header.kind & DATAOP_TYPE_MASK,
    ) {
        (DSP_INVOKE | SSP_INVOKE, QUEW) => raw::peek_word(task, header.address),
        (DSP_INVOKE | SSP_INVOKE, MEMW) => {
            raw::with_memory(task, header.address.checked_add(skip)?, 4, |word| {
                word.source().value(0)
            })?
        }
        _ => None,
    }
}

#[unsafe(no_mangle)]
extern "C" fn mb_signal_run_dsp(signal: *mut SignalHeader) -> c_int {
    call(-1, |instance| {
        let ran = with_call(locate(instance, signal)?, |call| call.run_program());
        ran.map(|()| 0)
            .ok_or_else(|| Error::new("call this from the signal's own scheduler"))
    })
}

#[unsafe(no_mangle)]
extern "C" fn mbcf_register_handler(handler: Option<Handler>) -> c_int {
    call(-1, |instance| {
        let handler = handler.ok_or_else(|| Error::null("the handler"))?;
        let task = &instance.task;
        let number = task.register_handler(move |call| run(handler, call))?;
        Ok(number.cast_signed())
    })
}

fn change_mask(instance: &Instance, change: impl Fn(u32) -> u32) -> Result<c_int> {
    instance.unblocking.change_mask(change)?;
    Ok(0)
}

#[unsafe(no_mangle)]
extern "C" fn mbcf_sigblock(mask: c_uint) -> c_int {
    call(-1, |instance| change_mask(instance, |bits| bits | mask))
}

#[unsafe(no_mangle)]
extern "C" fn mbcf_sigunblock(mask: c_uint) -> c_int {
    call(-1, |instance| change_mask(instance, |bits| bits & !mask))
}

#[unsafe(no_mangle)]
extern "C" fn mbcf_sigunblock2(mask: c_uint, name: c_uint) -> c_int {
    call(-1, |instance| match instance.task.id().0 == name {
        true => change_mask(instance, |bits| bits & !mask),
        false => Err(Error::new(
            "a task can unblock only its own signals; give the name from get_taskname",
        )),
    })
}
