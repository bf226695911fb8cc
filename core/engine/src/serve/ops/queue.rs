//! FIFO, STREAM, their eager forms, and STREAM_READ.

use mbcf_proto::layout::{QueueHeader, Rights};
use mbcf_proto::{Fault, Op};
use mbcf_shm::queue::Queue;
use mbcf_shm::wake::Events;

use super::{Call, Outcome};

#[inline]
pub(super) fn fifo<'a>(call: &Call<'a>) -> Result<Outcome<'a>, Fault> {
    append(call, |queue| {
        queue.push_record(
            &call.record_header(call.data.len(), queue.enrols()),
            call.data,
        )
    })
}

#[inline]
pub(super) fn stream<'a>(call: &Call<'a>) -> Result<Outcome<'a>, Fault> {
    append(call, |queue| queue.push_bytes(call.data))
}

pub(super) fn stream_read<'a>(
    call: &Call<'a>,
    scratch: &'a mut [u8],
) -> Result<Outcome<'a>, Fault> {
    if call.request.len == 0 || !call.request.is_whole() {
        return Err(Fault::BadLength);
    }
    let queue = open(call, call.request.addr, Rights::READ | Rights::WRITE)?;
    let len = queue
        .peek_bytes(call.request.size as usize)
        .read(0, scratch);
    // If the owner took these bytes meanwhile, they are not ours to return.
    if len == 0 || !queue.consume(len) {
        return Err(Fault::Empty);
    }
    Ok(Outcome::new(len as u32, Events::QUEUE).returning(&scratch[..len]))
}

/// The queue whose header is at `addr`. Its buffer needs the same rights, since whoever may use a
/// queue may also rewrite its header to name any memory.
#[inline]
pub(super) fn open<'a>(call: &Call<'a>, addr: u64, rights: Rights) -> Result<Queue<'a>, Fault> {
    let header = call.aligned::<QueueHeader>(addr, QueueHeader::ALIGN, rights)?;
    Queue::open(header, |top, len| {
        call.named_by(addr, top, len, rights).ok()
    })
}

/// Pushes under the rules of the eager forms: one that finds the queue full cancels it, NORMAL
/// is refused from then on, and a RETRY that fits reopens it.
#[inline]
fn append<'a>(
    call: &Call<'a>,
    push: impl FnOnce(&Queue<'a>) -> Result<(), Fault>,
) -> Result<Outcome<'a>, Fault> {
    let op = call.request.command.op;
    let normal = matches!(op, Op::FifoEager | Op::StreamEager);
    let retry = matches!(op, Op::FifoRetry | Op::StreamRetry);
    let queue = open(call, call.request.addr, Rights::WRITE)?;
    if normal && queue.is_cancelled() {
        return Err(Fault::Cancelled);
    }
    let pushed = push(&queue);
    if (normal || retry) && matches!(pushed, Ok(()) | Err(Fault::Full)) {
        queue.set_cancelled(pushed.is_err());
    }
    pushed.map(|()| call.success(Events::QUEUE))
}
