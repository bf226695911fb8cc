//! FIFOs and streams whose header and buffer lie where the caller chose.

use mbcf_proto::layout::{QueueHeader, RecordHeader};
use mbcf_shm::queue::{self, Queue, record_size};

use super::memory::with_memory;
use crate::{Error, Fault, Result, Task};

const HEADER: usize = size_of::<QueueHeader>();

/// Makes the header at `addr` that of an empty queue in the `size` bytes at `top`.
pub fn init_queue(task: &Task, addr: u64, top: u64, size: u32, enrolling: bool) -> Result<()> {
    let (size, state) = (u64::from(size), u64::from(enrolling) * QueueHeader::ENROLL);
    let aligned = addr.is_multiple_of(QueueHeader::ALIGN) && (top | size).is_multiple_of(4);
    if !aligned || size == 0 {
        return Err(Error::invalid(
            "a queue's header lies at a multiple of 16, and its buffer's address and size are non-zero multiples of 4",
        ));
    }
    if top < addr.saturating_add(HEADER as u64) && addr < top.saturating_add(size) {
        return Err(Error::invalid(
            "the queue's buffer overlaps its header; put it after the header",
        ));
    }
    let initialised = with_memory(task, addr, HEADER, |header| {
        queue::initialise(header, top | state, size)
    });
    initialised
        .unwrap_or(Err(Fault::BadLocalAddress))
        .map_err(Error::Queue)
}

/// Whether the queue at `addr` holds nothing, or is no queue.
pub fn is_queue_empty(task: &Task, addr: u64) -> bool {
    with_queue(task, addr, 0, |queue| Ok(queue.used() == 0)).unwrap_or(true)
}

/// The first word of the oldest record of the FIFO at `addr`, which stays.
pub fn peek_word(task: &Task, addr: u64) -> Option<u32> {
    let word = with_queue(task, addr, 0, |queue| {
        let ((_, data), mut word) = (queue.peek_record()?, [0; 4]);
        data.read(0, &mut word);
        Ok(word)
    });
    word.ok().map(u32::from_le_bytes)
}

/// Moves the oldest record of the FIFO at `addr` to `into`, without waiting. Its buffer is `shift`
/// bytes from where its header says. A record that does not fit stays, as [`Fault::TooLarge`].
#[inline]
pub fn take_record(task: &Task, addr: u64, shift: i64, into: &mut [u8]) -> Result<RecordHeader> {
    let mut take = || {
        with_queue(task, addr, shift, |queue| {
            let (header, data) = queue.peek_record()?;
            data.read(0, into.get_mut(..data.len()).ok_or(Fault::TooLarge)?);
            queue.consume(record_size(data.len()));
            Ok(header)
        })
    };
    match take() {
        // On a direct lane, a program that polls its FIFO is the one to receive the frames.
        Err(Error::Queue(Fault::Empty)) => task.session.poll().and_then(|()| take()),
        outcome => outcome,
    }
}

/// The lock on the regions also makes the task's readers take turns.
#[inline]
fn with_queue<T>(
    task: &Task,
    addr: u64,
    shift: i64,
    act: impl FnOnce(&Queue<'_>) -> Result<T, Fault>,
) -> Result<T> {
    let space = &task.regions()?.space;
    let header = space.own(addr, HEADER as u64).ok_or(Fault::BadLocalAddress);
    let buffer = |top: u64, size| space.own(top.checked_add_signed(shift)?, size);
    header
        .and_then(|header| act(&Queue::open(header, buffer)?))
        .map_err(Error::Queue)
}
