//! What the tests share: labs, the paths through them, child processes and captured frames.

pub mod child;
mod cluster;
pub mod daemon;
mod path;
pub mod tap;

use std::fmt::Debug;
use std::thread::sleep;
use std::time::{Duration, Instant};

use mbcf_user::{Fault, Result};

pub use cluster::{Cluster, config};
pub use path::{Pair, Path, Via, on_every_path, on_network_paths, on_paths};

/// How long to wait for something that must happen. Only a hang takes this long.
pub const HANG: Duration = Duration::from_secs(60);

/// How long to wait for something that must not happen.
pub const MOMENT: Duration = Duration::from_millis(20);

/// Waits for `condition`, without calling the library.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + HANG;
    while !condition() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        sleep(Duration::from_micros(500));
    }
}

/// The cause of a failure that must have happened.
#[track_caller]
pub fn fault<T: Debug>(outcome: Result<T>) -> Fault {
    let error = outcome.unwrap_err();
    let fault = error.fault();
    fault.unwrap_or_else(|| panic!("no operation failed: {error}"))
}

/// Bytes that depend on `seed` and have no period.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Compares buffers that are too long to print.
#[track_caller]
pub fn assert_same(found: &[u8], expected: &[u8], what: impl Debug) {
    if found != expected {
        let at = found.iter().zip(expected).position(|(a, b)| a != b);
        let lens = (found.len(), expected.len());
        panic!("{what:?}: buffers of {lens:?} bytes differ at {at:?}");
    }
}
