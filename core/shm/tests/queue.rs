//! FIFOs and streams against a plain queue.

use std::collections::VecDeque;

use fastrand::Rng;
use mbcf_proto::Fault;
use mbcf_proto::layout::RecordHeader;
use mbcf_shm::Block;
use mbcf_shm::queue::{self, Queue, Run};

/// The logical address of the block. The header is at its start, and the buffer behind that.
const BASE: u64 = 0x5_0000_0000;

fn new_queue(size: usize) -> Block {
    let block = Block::zeroed(32 + size);
    queue::initialise(block.span(), BASE + 32, size as u64).unwrap();
    block
}

fn open(block: &Block) -> Result<Queue<'_>, Fault> {
    Queue::open(block.span(), |addr, len| {
        block
            .span()
            .get(addr.checked_sub(BASE)? as usize, len as usize)
    })
}

fn contents(run: Run<'_>) -> Vec<u8> {
    let mut bytes = vec![0; run.len()];
    assert_eq!(run.read(0, &mut bytes), bytes.len());
    bytes
}

fn some_bytes(random: &mut Rng) -> Vec<u8> {
    (0..random.u8(..60)).map(|_| random.u8(..)).collect()
}

/// One byte of the buffer always stays free.
fn room(size: usize, used: usize, needed: usize) -> Result<(), Fault> {
    match needed {
        _ if needed >= size => Err(Fault::TooLarge),
        _ if used + needed >= size => Err(Fault::Full),
        _ => Ok(()),
    }
}

#[test]
fn a_stream_matches_a_queue_of_bytes() {
    for size in 1..150 {
        let (block, mut model, mut random) = (
            new_queue(size),
            VecDeque::new(),
            Rng::with_seed(size as u64),
        );
        for _ in 0..300 {
            let data = some_bytes(&mut random);
            let expected = room(size, model.len(), data.len());
            assert_eq!(open(&block).unwrap().push_bytes(data[..].into()), expected);
            model.extend(data.into_iter().filter(|_| expected.is_ok()));

            let (queue, limit) = (open(&block).unwrap(), random.usize(..50));
            let taken: Vec<_> = model.drain(..limit.min(model.len())).collect();
            assert_eq!(contents(queue.peek_bytes(limit)), taken);
            assert!(queue.consume(taken.len()));
        }
    }
}

#[test]
fn a_fifo_matches_a_queue_of_records() {
    let size_of = |data: &Vec<u8>| 16 + data.len().div_ceil(4) * 4;
    for size in (4..400).step_by(4) {
        let (block, mut model, mut random) = (
            new_queue(size),
            VecDeque::new(),
            Rng::with_seed(size as u64),
        );
        let header = |data: &[u8]| RecordHeader {
            ltask: -1,
            node: 2,
            task: 3,
            len: data.len() as u32,
        };
        for _ in 0..500 {
            let queue = open(&block).unwrap();
            if random.bool() {
                let data = some_bytes(&mut random);
                let expected = room(size, model.iter().map(size_of).sum(), size_of(&data));
                assert_eq!(queue.push_record(&header(&data), data[..].into()), expected);
                model.extend(expected.ok().map(|()| data));
            } else if let Some(data) = model.pop_front() {
                let (found, run) = queue.peek_record().unwrap();
                assert_eq!((found, &contents(run)), (header(&data), &data));
                assert!(queue.consume(size_of(&data)));
            } else {
                assert_eq!(queue.peek_record().err(), Some(Fault::Empty));
            }
        }
    }
}

#[test]
fn only_one_of_two_readers_gets_the_bytes() {
    let block = new_queue(16);
    open(&block)
        .unwrap()
        .push_bytes(b"abcd"[..].into())
        .unwrap();
    let readers = [open(&block).unwrap(), open(&block).unwrap()];
    assert_eq!(readers.map(|reader| reader.consume(2)), [true, false]);
    assert_eq!(open(&block).unwrap().used(), 2);
}

#[test]
fn a_bad_header_is_refused() {
    for (offset, value, fault) in [
        (0, 0, Fault::NotInitialised),
        (0, u64::MAX, Fault::NotInitialised),
        (8, BASE, Fault::CorruptQueue),
        (8, BASE + 32 + 65, Fault::CorruptQueue),
        (16, BASE + 31, Fault::CorruptQueue),
        (24, BASE + 32 + 64, Fault::CorruptQueue),
    ] {
        let block = new_queue(64);
        block.span().put(offset, &value).unwrap();
        assert_eq!(open(&block).err(), Some(fault), "{value:#x} at {offset}");
    }
}
