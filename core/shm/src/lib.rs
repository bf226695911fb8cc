//! Memory that others can change at any time, and rings in it.
//!
//! A peer, a task or the daemon may write shared memory while we look at it, so no Rust
//! reference to plain bytes ever points into it. A [`Block`] owns such memory and a [`Span`] is a
//! checked view of it that only copies bytes or hands out atomics. Those two modules and
//! [`Digest`] hold all of this crate's `unsafe`; the structures built on them are safe code.

#![deny(unsafe_code)]

#[allow(unsafe_code)]
mod block;
#[allow(unsafe_code)]
mod digest;
pub mod pipe;
pub mod port;
pub mod queue;
pub mod record_ring;
mod ring;
#[allow(unsafe_code)]
mod span;
pub mod turn;
pub mod wake;

pub use block::Block;
pub use digest::Digest;
pub use span::{Source, Span};

// `mbcf-loom` compiles the safe modules' files too, and would run any test that lay in them.
#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use crate::Block;
    use crate::ring::Cursor;

    #[test]
    fn a_ring_matches_a_queue_past_the_wrap_of_the_lap_stamp() {
        let block = Block::zeroed(4 * 8);
        let (mut producer, mut consumer) = (Cursor::<0, 4>::default(), Cursor::<0, 4>::default());
        let (mut model, mut random) = (VecDeque::new(), fastrand::Rng::with_seed(1));
        while consumer.count().0 < 4 * 70_000 {
            let count = random.usize(..=4 - model.len());
            let values: Vec<_> = (0..count).map(|_| random.u64(..1 << 48)).collect();
            producer.push(block.span(), values.iter().copied());
            model.extend(values);
            for _ in 0..random.usize(..=5) {
                assert_eq!(consumer.pop(block.span()), model.pop_front());
            }
        }
    }
}
