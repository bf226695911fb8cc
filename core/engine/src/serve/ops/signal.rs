//! SIGNAL: store the data, then queue a handler call for the target's own process to run.

use std::mem::offset_of;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use mbcf_proto::layout::signal::*;
use mbcf_proto::layout::{Invocation, QueueHeader, Rights, SignalHeader};
use mbcf_proto::{Fault, Flags};
use mbcf_shm::wake::Events;
use mbcf_shm::{Source, Span};
use zerocopy::IntoBytes;

use super::{Call, Outcome, queue};

pub(super) fn raise<'a>(call: &Call<'a>) -> Result<Outcome<'a>, Fault> {
    let addr = call.request.addr;
    let shared = call.aligned::<SignalHeader>(addr, SignalHeader::ALIGN, Rights::WRITE)?;
    let signal: SignalHeader = shared.source().value(0).ok_or(Fault::OutOfRange)?;
    let unhandled = shared.u32_at(offset_of!(SignalHeader, unhandled));
    let (unhandled, port) = (unhandled.ok_or(Fault::Misaligned)?, &call.target.port);
    check_type(&signal)?;
    let (handler, arg, data) = choose_handler(call, &signal)?;

    let runs = signal.kind & INVOKE_TYPE_MASK != POLLING;
    let exclusive = matches!(signal.condition, EVERY_TIME_BLK | FIRST_ONLY_BLK);
    if runs && exclusive && unhandled.load(Acquire) != 0 {
        return Err(Fault::SignalBusy);
    }
    if runs && !port.has_room_for_invocation() {
        return Err(Fault::SignalQueueFull);
    }
    let stored_at = store(call, &signal, data)?;
    note_sender(call, shared);

    let mut events = Events::WRITE | Events::QUEUE;
    if runs && (signal.condition == EVERY_TIME_NONBLK || unhandled.fetch_add(1, AcqRel) == 0) {
        events |= Events::SIGNAL;
        port.queue_invocation(&Invocation {
            signal: addr,
            data: stored_at,
            handler,
            arg,
            kind: match call.request.command.flags.contains(Flags::ENROLL_ON_DEMAND) {
                true => signal.kind,
                false => signal.kind & !ENROLL_ON_DEMAND,
            },
            condition: signal.condition,
            len: data.len() as u32,
            node: call.node.0,
            task: call.tasks.source.0,
        });
    }
    let blocked = runs && port.signal_mask().load(Acquire) != 0;
    Ok(Outcome::new(if blocked { 2 } else { 1 }, events))
}

fn check_type(signal: &SignalHeader) -> Result<(), Fault> {
    if is_valid(signal.kind, signal.condition) && signal.kind & INVOKE_TYPE_MASK != NONE {
        Ok(())
    } else {
        Err(Fault::BadSignal)
    }
}

/// The handler, its argument and the data to store (the guide's table 18).
fn choose_handler<'a>(
    call: &Call<'a>,
    signal: &SignalHeader,
) -> Result<(u64, u32, Source<'a>), Fault> {
    let first_word = |data: Source<'_>| {
        let mut word = [0; 4];
        data.read(&mut word);
        u32::from_le_bytes(word)
    };
    Ok(match signal.kind & INVOKE_TYPE_MASK {
        DSP_INVOKE => (signal.dsp, first_word(call.data), call.data),
        SSP_INVOKE | MEMW_SSP => {
            let (number, data) = call.data.split(4);
            let registered = call.target.port.handlers().load(Acquire);
            let handler = first_word(number);
            if number.len() < 4 || handler >= registered {
                return Err(Fault::BadSignal);
            }
            (handler.into(), first_word(data), data)
        }
        _ => (signal.uls, 0, call.data),
    })
}

/// Stores the data, and returns the address that the handler is given (the guide's table 19).
fn store(call: &Call<'_>, signal: &SignalHeader, data: Source<'_>) -> Result<u64, Fault> {
    let header = call.record_header(data.len(), signal.kind & ENROLL_ON_DEMAND != 0);
    let bare = signal.kind & INVOKE_TYPE_MASK == MEMW_SSP;
    let named = |len| call.named_by(call.request.addr, signal.address, len, Rights::WRITE);
    let offset = match signal.kind & DATAOP_TYPE_MASK {
        _ if bare => call.request.addr2,
        MEMW_OFFSET => call.request.addr2,
        MEMW => 0,
        QUEW => {
            named(size_of::<QueueHeader>() as u64)?;
            queue::open(call, signal.address, Rights::WRITE)?.push_record(&header, data)?;
            return Ok(signal.address);
        }
        _ => return Ok(0),
    };
    let header = if bare { &[] } else { header.as_bytes() };
    // Resolving from the buffer's start keeps the sender's offset inside the buffer's region.
    let end = offset.checked_add((header.len() + data.len()) as u64);
    let end = end.filter(|end| signal.size == 0 || *end <= signal.size);
    let buffer = named(end.ok_or(Fault::TooLarge)?)?;
    let (for_header, for_data) = buffer.split(offset as usize).1.split(header.len());
    for_data.write(data);
    for_header.write(header);
    Ok(signal.address + offset)
}

/// The count moves last, so that a task which polls it then finds the data.
fn note_sender(call: &Call<'_>, signal: Span<'_>) {
    let word = |offset| signal.u32_at(offset).into_iter();
    word(offset_of!(SignalHeader, last_node)).for_each(|node| node.store(call.node.0, Relaxed));
    word(offset_of!(SignalHeader, last_task))
        .for_each(|task| task.store(call.tasks.source.0, Relaxed));
    word(offset_of!(SignalHeader, count)).for_each(|count| _ = count.fetch_add(1, AcqRel));
}
