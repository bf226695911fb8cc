//! Whatever passes through a ring arrives whole, and no room is used again while it is being read.

use mbcf_proto::Fault;
use mbcf_proto::layout::{Descriptor, Invocation, RecordHeader};
use zerocopy::FromZeros;

use crate::Block;
use crate::explore::spawn;
use crate::pipe::{self, Pipe};
use crate::port::{self, EngineSide, INVOCATIONS, Port, Slot, TaskSide};
use crate::queue::{self, Queue, record_size};
use crate::record_ring::{RecordReader, RecordWriter};

/// The logical address of a queue's buffer, which follows its header.
const TOP: u64 = 32;

pub fn a_slot_goes_round_with_its_bytes() {
    let (port, slots) = (Port::private(), [Slot(0), Slot(1)]);
    let numbered = |addr| Descriptor {
        addr,
        ..Descriptor::default()
    };
    let shared = port.clone();
    let engine = spawn(move || {
        let (port, mut side) = (shared, EngineSide::default());
        let Some(first) = side.request(&port) else {
            return;
        };
        let second = side.request(&port).expect("a chain comes all at once");
        assert_eq!(
            [first, second].map(|slot| port.descriptor(slot).addr),
            [1, 2]
        );
        port.data(first.inline_addr(), 4).unwrap().put(0, &7_u32);
        side.complete(&port, first, Ok(4));
        if let Some(again) = side.request(&port) {
            assert_eq!((again, port.descriptor(again).addr), (first, 3));
        }
    });
    let mut side = TaskSide::default();
    port.describe(slots[0], &numbered(1));
    port.describe(slots[1], &numbered(2));
    side.submit(&port, &slots);
    if let Some((slot, status)) = side.completion(&port) {
        let result = port.data(slot.inline_addr(), 4).unwrap().source().value(0);
        assert_eq!((slot, status, result), (slots[0], Ok(4), Some(7_u32)));
        port.describe(slot, &numbered(3));
        side.submit(&port, &[slot]);
    }
    engine.join().unwrap();
}

pub fn a_request_ack_follows_its_requests() {
    let (port, mut side) = (Port::private(), EngineSide::default());
    let shared = port.clone();
    let task = spawn(move || {
        TaskSide::default().submit(&shared, &[Slot(5)]);
        shared.request_ack();
    });
    if side.take_request_ack(&port) {
        assert_eq!(side.request(&port), Some(Slot(5)));
    }
    task.join().unwrap();
}

pub fn a_handler_call_takes_the_place_of_one_that_was_read() {
    let grains = INVOCATIONS as usize * size_of::<Invocation>() / 8;
    let port = Port::new(Block::with_grains(port::SIZE, grains, 8)).unwrap();
    let call = |task| Invocation {
        task,
        ..Invocation::default()
    };
    (0..INVOCATIONS).for_each(|number| port.queue_invocation(&call(number)));
    let shared = port.clone();
    let engine = spawn(move || {
        if shared.has_room_for_invocation() {
            shared.queue_invocation(&call(INVOCATIONS));
        }
    });
    assert_eq!(port.take_invocation(), Some(call(0)));
    engine.join().unwrap();
}

pub fn a_handler_call_arrives_whole() {
    let (port, task) = (Port::private(), 9);
    let call = Invocation {
        task,
        ..Invocation::default()
    };
    let shared = port.clone();
    let engine = spawn(move || shared.queue_invocation(&call));
    assert!(port.take_invocation().is_none_or(|taken| taken == call));
    engine.join().unwrap();
}

fn open(memory: &Block) -> Result<Queue<'_>, Fault> {
    let span = memory.span();
    Queue::open(span, |addr, len| span.get(addr as usize, len as usize))
}

fn push(memory: &Block, byte: u8) -> Result<(), Fault> {
    let mut header = RecordHeader::new_zeroed();
    header.len = 4;
    open(memory)?.push_record(&header, [byte; 4][..].into())
}

fn pop(memory: &Block) -> Option<[u8; 4]> {
    let (queue, mut data) = (open(memory).unwrap(), [0; 4]);
    match queue.peek_record() {
        Err(Fault::Empty) => return None,
        found => assert_eq!(found.unwrap().1.read(0, &mut data), 4),
    }
    assert!(queue.consume(record_size(4)));
    Some(data)
}

pub fn a_fifo_is_seen_whole_or_not_at_all() {
    let memory = Block::zeroed(128);
    let shared = memory.clone();
    let engine = spawn(move || push(&shared, 1));
    queue::initialise(memory.span(), TOP, 64).unwrap();
    let pushed = engine.join().unwrap();
    assert!(matches!(pushed, Ok(()) | Err(Fault::NotInitialised)));
    assert_eq!(pop(&memory), pushed.ok().map(|()| [1; 4]));
}

pub fn a_record_arrives_whole() {
    let memory = Block::zeroed(128);
    queue::initialise(memory.span(), TOP, 64).unwrap();
    let shared = memory.clone();
    let engine = spawn(move || push(&shared, 1));
    assert!(pop(&memory).is_none_or(|data| data == [1; 4]));
    engine.join().unwrap().unwrap();
}

/// The FIFO holds one record, so the second wraps round into the room of the first.
pub fn a_record_takes_the_place_of_one_that_was_read() {
    let memory = Block::zeroed(128);
    queue::initialise(memory.span(), TOP, record_size(4) as u64 + 4).unwrap();
    push(&memory, 1).unwrap();
    let shared = memory.clone();
    let engine = spawn(move || push(&shared, 2));
    assert_eq!(pop(&memory), Some([1; 4]));
    let early = pop(&memory);
    let pushed = engine.join().unwrap();
    assert!(matches!(pushed, Ok(()) | Err(Fault::Full)));
    assert_eq!(early.or_else(|| pop(&memory)), pushed.ok().map(|()| [2; 4]));
}

pub fn two_readers_of_a_stream_take_each_byte_once() {
    fn take(memory: &Block) -> Option<u8> {
        let (queue, mut byte) = (open(memory).unwrap(), [0]);
        queue.peek_bytes(1).read(0, &mut byte);
        queue.consume(1).then_some(byte[0])
    }
    let memory = Block::zeroed(128);
    queue::initialise(memory.span(), TOP, 8).unwrap();
    open(&memory)
        .unwrap()
        .push_bytes([1, 2][..].into())
        .unwrap();
    let shared = memory.clone();
    let peer = spawn(move || take(&shared));
    let taken = [take(&memory), peer.join().unwrap()];
    let mut taken: Vec<_> = taken.into_iter().flatten().collect();
    taken.sort_unstable();
    assert!(taken == [1] || taken == [1, 2]);
}

/// Each frame fills the pipe.
pub fn a_frame_takes_the_place_of_one_that_was_read() {
    let frame = |byte| vec![byte; pipe::CAPACITY - 4];
    let push = move |memory: &Block, byte| Pipe::new(memory.span()).unwrap().push(&frame(byte));
    let memory = Block::with_grains(pipe::SIZE, pipe::SIZE / 4096, 4096);
    let (pipe, shared) = (Pipe::new(memory.span()).unwrap(), memory.clone());
    let pop = || pipe.pop(&mut frame(0)).map(<[u8]>::to_vec);
    assert!(push(&memory, 1));
    let writer = spawn(move || push(&shared, 2));
    assert!(pop() == Some(frame(1)));
    let early = pop();
    let pushed = writer.join().unwrap();
    assert!(early.or_else(pop) == pushed.then(|| frame(2)));
}

/// A ring with room for two records of one line and the word that follows them.
pub(super) fn record_ring() -> (RecordWriter, RecordReader) {
    let memory = Block::zeroed(5 * 64);
    (RecordWriter::new(memory.clone()), RecordReader::new(memory))
}

pub(super) fn push_record(writer: &mut RecordWriter, byte: u8) -> bool {
    writer.push(4, |room| room.write(&[byte; 4][..]))
}

/// The byte of each record that waits.
fn take_records(reader: &mut RecordReader) -> Vec<u8> {
    let mut bytes = Vec::new();
    while !reader.is_empty() {
        // The endpoint gives up a ring that is not empty and yet has no record.
        assert!(reader.take(|record| {
            let record = record.to_vec();
            assert_eq!(record, [record[0]; 4]);
            bytes.push(record[0]);
        }));
    }
    bytes
}

/// After `read` records, `waiting` more lie in the ring, and the writer tries two while they are taken.
fn go_round_a_record_ring(read: u8, waiting: u8) {
    let ((mut writer, mut reader), mut taken) = (record_ring(), Vec::new());
    let next = read + waiting;
    for byte in 0..next {
        assert!(push_record(&mut writer, byte));
        if byte < read {
            taken.extend(take_records(&mut reader));
        }
    }
    let writer = spawn(move || (next..next + 2).find(|&byte| !push_record(&mut writer, byte)));
    taken.extend(take_records(&mut reader));
    let end = writer.join().unwrap().unwrap_or(next + 2);
    taken.extend(take_records(&mut reader));
    assert_eq!(taken, Vec::from_iter(0..end));
}

pub fn records_in_a_ring_arrive_whole_and_in_order() {
    go_round_a_record_ring(0, 0);
}

pub fn a_ring_wraps_into_the_room_of_records_that_were_read() {
    go_round_a_record_ring(0, 2);
}

pub fn an_old_length_in_a_ring_is_not_taken_for_a_record() {
    go_round_a_record_ring(2, 0);
}
