//! Pipes against a plain queue of frames.

use std::collections::VecDeque;

use fastrand::Rng;
use mbcf_shm::Block;
use mbcf_shm::pipe::{CAPACITY, Pipe, SIZE};

const WRITTEN_AT: usize = 0;
const READ_AT: usize = 64;

#[test]
fn frames_keep_their_order_across_the_wrap_of_the_positions() {
    let (block, mut random, mut buffer) = (Block::zeroed(SIZE), Rng::with_seed(1), [0; 16_384]);
    for at in [WRITTEN_AT, READ_AT] {
        block.span().put(at, &(u32::MAX - 0xfff)).unwrap();
    }
    let (pipe, mut model) = (Pipe::new(block.span()).unwrap(), VecDeque::<Vec<u8>>::new());
    for step in 0..20_000 {
        // It fills and drains by turns.
        if random.u8(..10) < [8, 2][step / 500 % 2] {
            let mut frame = vec![0; random.usize(..=buffer.len())];
            random.fill(&mut frame);
            let needed: usize = model
                .iter()
                .chain([&frame])
                .map(|frame| (4 + frame.len()).div_ceil(64) * 64)
                .sum();
            assert_eq!(pipe.push(&frame), needed <= CAPACITY);
            model.extend((needed <= CAPACITY).then_some(frame));
        } else {
            assert_eq!(pipe.pop(&mut buffer), model.pop_front().as_deref());
        }
    }
}

#[test]
fn a_scribbled_pipe_works_again_once_it_has_been_read() {
    let (block, mut random, mut buffer) = (Block::zeroed(SIZE), Rng::with_seed(2), [0; 2000]);
    let pipe = Pipe::new(block.span()).unwrap();
    for _ in 0..500 {
        let at = random.choice([WRITTEN_AT, READ_AT]).unwrap();
        block
            .span()
            .put(at, &(random.u32(..) >> random.u8(..32)))
            .unwrap();
        pipe.push(b"may be lost");
        assert!((0..=CAPACITY / 64).any(|_| pipe.pop(&mut buffer).is_none()));
        assert!(pipe.push(b"arrives"));
        assert_eq!(pipe.pop(&mut buffer), Some(&b"arrives"[..]));
    }
}
