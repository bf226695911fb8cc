//! How far apart the first two cores are.
//!
//! A virtual machine's cores may share a cache at one moment and not at the next, which changes
//! TCP's speed up to fourfold. Figures are compared only if they were taken at the same distance.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::thread;
use std::time::Instant;

use mbcf_os::process::{allowed_cpus, pin_to_cpu};

/// The distance is the least of several trials, under a millisecond in all.
const TRIALS: u32 = 8;
const BOUNCES: u32 = 250;

/// Sharing a cache changes the distance by a factor of three or more, and noise by a quarter.
const ALIKE: f64 = 1.8;

/// The nanoseconds in which a word goes from one core to the other and back, or 0 with one core.
pub fn measure() -> f64 {
    let [first, second, ..] = allowed_cpus()[..] else {
        return 0.0;
    };
    let turn = &AtomicBool::new(false);
    let bounce = |cpu, side: bool| {
        _ = pin_to_cpu(cpu);
        let trial = |_| {
            let start = Instant::now();
            for _ in 0..BOUNCES {
                while turn.load(Acquire) != side {}
                turn.store(!side, Release);
            }
            start.elapsed().as_secs_f64() * 1e9 / f64::from(BOUNCES)
        };
        (0..TRIALS).map(trial).fold(f64::MAX, f64::min)
    };
    thread::scope(|scope| {
        scope.spawn(move || bounce(second, true));
        scope
            .spawn(move || bounce(first, false))
            .join()
            .unwrap_or(0.0)
    })
}

/// A figure, with the distance before and after it was taken.
#[derive(Clone, Copy)]
pub struct Sample {
    pub value: f64,
    pub distances: [f64; 2],
}

impl Sample {
    fn is_like(&self, other: &Self) -> bool {
        let all = self.distances.into_iter().chain(other.distances);
        all.clone().fold(0.0, f64::max) <= ALIKE * all.fold(f64::MAX, f64::min)
    }
}

/// Our values, each with the peer's from the nearest round that is like it. There may be none.
pub fn like_with_like(ours: &[Sample], theirs: &[Sample]) -> (Vec<f64>, Vec<f64>) {
    let pair = |(round, our): (usize, &Sample)| {
        let alike = theirs
            .iter()
            .enumerate()
            .filter(|(_, their)| our.is_like(their));
        let (_, their) = alike.min_by_key(|(other, _)| other.abs_diff(round))?;
        Some((our.value, their.value))
    };
    ours.iter().enumerate().filter_map(pair).unzip()
}

/// The values of all rounds, whatever their distances.
pub fn values(samples: Vec<Sample>) -> Vec<f64> {
    samples.iter().map(|sample| sample.value).collect()
}
#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_figure_is_paired_only_with_one_at_the_same_distance() {
        let samples =
            |all: [(f64, [f64; 2]); 3]| all.map(|(value, distances)| Sample { value, distances });
        let (near, far, changing) = ([50.0, 55.0], [400.0, 380.0], [50.0, 400.0]);
        let ours = samples([(1.0, near), (2.0, changing), (3.0, far)]);
        let theirs = samples([(10.0, far), (20.0, far), (30.0, near)]);
        assert_eq!(
            like_with_like(&ours, &theirs),
            (vec![1.0, 3.0], vec![30.0, 20.0])
        );
    }
}
