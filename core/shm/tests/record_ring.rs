//! The ring of records, against a queue and against nonsense.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;

use mbcf_shm::Block;
use mbcf_shm::record_ring::{RecordReader, RecordWriter};

const LINE: usize = 64;

fn ring(size: usize) -> (RecordWriter, RecordReader, Block) {
    let memory = Block::zeroed(size);
    let reader = RecordReader::new(memory.clone());
    (RecordWriter::new(memory.clone()), reader, memory)
}

#[test]
fn it_is_a_queue_that_refuses_nothing_while_a_third_full() {
    let mut random = fastrand::Rng::with_seed(1);
    let ((mut writer, mut reader, _), mut model) = (ring(4096), VecDeque::<Vec<u8>>::new());
    for step in 0..50_000 {
        // Spells of filling and of draining take turns.
        if random.u8(..10) < [3, 7][step / 100 % 2] {
            let record: Vec<_> = (0..random.usize(1..600)).map(|_| random.u8(..)).collect();
            let held: usize = model
                .iter()
                .map(|it| (8 + it.len()).next_multiple_of(LINE))
                .sum();
            match writer.push(record.len(), |room| room.write(&record[..])) {
                true => model.push_back(record),
                false => assert!(held > 4096 / 3),
            }
        } else {
            let mut taken = None;
            assert_eq!(reader.is_empty(), model.is_empty());
            reader.take(|record| taken = Some(record.to_vec()));
            assert_eq!(taken, model.pop_front());
        }
    }
}

#[test]
fn nonsense_in_the_memory_panics_neither_end() {
    let mut random = fastrand::Rng::with_seed(2);
    let (mut writer, mut reader, memory) = ring(1024);
    for _ in 0..50_000 {
        let value = [random.u32(..1100), random.u32(..), u32::MAX][random.usize(..3)];
        let word = memory.span().u32_at(random.usize(..16) * LINE);
        word.unwrap().store(value, Relaxed);
        let len = random.usize(1..300);
        writer.push(len, |room| assert_eq!(room.len(), len));
        reader.take(|record| assert!(record.len() < 1024));
    }
}
