use std::os::fd::AsFd;
use std::sync::atomic::Ordering;
use std::time::Duration;

use mbcf_os::bell::Bell;
use mbcf_os::poll::{self, Poller};
use mbcf_os::socket::Connection;
use mbcf_os::{futex, memory};

use crate::support::is_ready;

#[test]
fn a_futex_is_woken_through_another_mapping() {
    let (ours, fd) = memory::create("test", 4).unwrap();
    let theirs = memory::map(fd.as_fd(), 4).unwrap();
    let word = ours.span().u32_at(0).unwrap();
    futex::wait(word, 1, Duration::MAX);
    futex::wait(word, 0, Duration::from_micros(1));

    // The word never changes, so only a wake-up can end this sleep.
    let sleeper =
        std::thread::spawn(move || futex::wait(theirs.span().u32_at(0).unwrap(), 0, Duration::MAX));
    let woken = (0..20_000).any(|_| {
        std::thread::sleep(Duration::from_millis(1));
        futex::wake_all(word);
        sleeper.is_finished()
    });
    assert!(woken && word.load(Ordering::Relaxed) == 0);
}

#[test]
fn wait_reports_what_is_readable_or_hung_up() {
    let (silent, rung) = (Bell::new().unwrap(), Bell::new().unwrap());
    let (ours, theirs) = Connection::pair().unwrap();
    let fds = [silent.as_fd(), rung.as_fd(), ours.as_fd()];
    assert_eq!(poll::wait(&fds, Some(Duration::from_micros(1))), 0);
    assert_eq!(poll::wait(&[], Some(Duration::ZERO)), 0);
    rung.ring();
    theirs.shutdown();
    assert_eq!(poll::wait(&fds, Some(Duration::MAX)), 0b110);
    rung.clear();
    rung.clear();
    assert_eq!(poll::wait(&fds, None), 0b100);
}

#[test]
fn an_edge_is_reported_once_for_each_ring_of_an_unread_bell() {
    let (level, edge) = (Bell::new().unwrap(), Bell::new().unwrap());
    let poller = Poller::new().unwrap();
    let tokens = || Vec::from_iter(poller.wait(Duration::ZERO).map(|(token, _)| token));
    poller.add(&level, 1).unwrap();
    poller.add_edge(&edge, 2).unwrap();
    for _ in 0..3 {
        edge.ring();
        assert!(is_ready(&poller));
        assert_eq!(tokens(), [2]);
        assert!(!is_ready(&poller));
    }
    level.ring();
    for _ in 0..2 {
        assert_eq!(tokens(), [1]);
    }
    poller.remove(&level);
    assert_eq!(tokens(), []);
}
