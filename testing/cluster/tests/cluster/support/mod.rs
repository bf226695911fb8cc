//! What the tests share: labs, the paths through them, child processes and captured frames.

pub mod child;
mod cluster;
pub mod daemon;
mod path;
pub mod preload;
pub mod process;
pub mod tap;

use std::fmt::Debug;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use mbcf_user::{Fault, Handle, PBox, Result, Task};

pub use cluster::{Cluster, config, impatient};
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

/// The task is answered for as missing. The first try may still meet the channel that it left.
#[track_caller]
pub fn assert_gone(sender: &Task, remote: Handle) {
    let attempt = || {
        fault(
            sender
                .start(&PBox::read(remote, 8))
                .unwrap()
                .wait_timeout(HANG),
        )
    };
    let first = attempt();
    assert!(
        matches!(first, Fault::NoSuchTask | Fault::PeerReset),
        "{first}"
    );
    assert_eq!(attempt(), Fault::NoSuchTask);
}

/// Runs `work` on each item in a thread of its own.
pub fn in_parallel<T: Send, R: Send>(
    items: impl IntoIterator<Item = T>,
    work: impl Fn(T) -> R + Sync,
) -> Vec<R> {
    thread::scope(|scope| {
        let work = &work;
        let spawn = |item| scope.spawn(move || work(item));
        let threads: Vec<_> = items.into_iter().map(spawn).collect();
        threads.into_iter().map(|one| one.join().unwrap()).collect()
    })
}
