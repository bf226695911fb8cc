//! Waiting for operations: blocking, timed, polled, by fence and by descriptor.

use std::sync::atomic::Ordering::Acquire;
use std::thread;
use std::time::Duration;

use mbcf_lab::Signal;
use mbcf_user::{Class, Error, Fault, Fence, Handle, PBox};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};

use crate::support::child::Child;
use crate::support::*;

/// Runs `test` with memory that answers nothing until its process gets SIGCONT.
fn with_stalled_memory(test: impl Fn(&Pair<'_>, &Child, Handle)) {
    on_every_path(|pair| {
        let (child, stalled) = pair.cluster.exporter(pair.path.node, Via::Lane);
        child.stop();
        test(pair, &child, stalled);
    });
}

#[test]
fn a_wait_that_times_out_can_be_repeated() {
    with_stalled_memory(|Pair { sender, .. }, child, stalled| {
        let mut add = sender.start(&PBox::fetch_add(stalled, 4u64)).unwrap();
        let mut read = sender.start(&PBox::read(stalled, 8)).unwrap();
        assert!(matches!(add.wait_timeout(MOMENT / 4), Err(Error::TimedOut)));
        assert!(read.poll().unwrap().is_none());
        child.signal(Signal::SIGCONT);
        let mut reply = None;
        eventually("polling ends", || {
            reply = read.poll().unwrap();
            reply.is_some()
        });
        assert_eq!(reply.unwrap().value(), 4);
        assert_eq!(add.wait_timeout(HANG).unwrap().value(), 0);
        assert!(matches!(add.poll(), Err(Error::Invalid(_))));
    });
}

#[test]
fn a_fence_waits_only_for_its_level_and_class() {
    with_stalled_memory(|Pair { sender, target, .. }, child, stalled| {
        let live = target.export(8).unwrap();
        sender.post(&PBox::read(stalled, 8).level(2)).unwrap();
        for level in 0..8 {
            let write = PBox::write(live.handle(), level);
            sender.post(&write.level(level)).unwrap();
            let writes = Fence::level(level).class(Class::Write);
            sender.fence_on(writes, HANG).unwrap();
            assert_eq!(live.to_vec(..1), [level]);
        }
        sender.fence_on(Fence::level(3), HANG).unwrap();
        let counts = |class| {
            let counts = sender.counts(2, class).unwrap();
            (counts.requests, counts.replies)
        };
        let classes = [Class::Write, Class::Read, Class::Atomic];
        assert_eq!(classes.map(counts), [(1, 1), (1, 0), (0, 0)]);
        for fence in [Fence::ALL, Fence::level(2), Fence::ALL.class(Class::Read)] {
            let outcome = sender.fence_on(fence, Duration::from_millis(1));
            assert!(matches!(outcome, Err(Error::TimedOut)));
        }
        child.signal(Signal::SIGCONT);
        sender.fence_on(Fence::level(2), HANG).unwrap();
        assert_eq!(counts(Class::Read), (1, 1));
    });
}

#[test]
fn a_sender_is_held_at_its_limit_and_holds_up_no_other_task() {
    with_stalled_memory(|pair, child, stalled| {
        let (sender, add) = (&pair.sender, PBox::add(stalled, 1u64));
        (0..1824).for_each(|_| sender.try_post(&add).unwrap());
        assert!(matches!(sender.try_post(&add), Err(Error::WouldBlock)));
        assert!(matches!(sender.try_start(&add), Err(Error::WouldBlock)));
        let live = pair.target.export(8).unwrap();
        let other = pair.cluster.attach(1, pair.path.sender);
        assert_eq!(other.swap(live.handle(), 1).unwrap(), 0);
        thread::scope(|scope| {
            scope.spawn(|| sender.post(&add).unwrap());
            child.signal(Signal::SIGCONT);
        });
        assert_eq!(sender.fetch_add(stalled, 0).unwrap(), 1825);
    });
}

#[test]
fn a_fence_lists_the_failures_of_its_level_once() {
    on_every_path(|Pair { sender, target, .. }| {
        let region = target.export(8).unwrap();
        let (good, bad) = (region.handle(), region.handle().at(8));
        sender.post(&PBox::write(bad, 1u8).level(1)).unwrap();
        sender.post(&PBox::write(bad, 2u8)).unwrap();
        sender.post(&PBox::write(good, 3u8)).unwrap();
        drop(sender.start(&PBox::write(bad, 4u8)).unwrap());
        let Err(Error::Failed(first)) = sender.fence_on(Fence::level(0), HANG) else {
            panic!("the fence reported nothing");
        };
        let listed = std::iter::once(&*first).chain(&first.others);
        let data: Vec<_> = listed.map(|one| one.request.bytes().unwrap()[0]).collect();
        assert_eq!(data, [2, 4]);
        assert_eq!(fault(sender.fence()), Fault::OutOfRange);
        sender.fence().unwrap();
        assert_eq!(region.to_vec(..1), [3]);
    });
}

#[test]
fn an_event_loop_misses_nothing() {
    const ROUNDS: u64 = 20;
    on_every_path(|Pair { sender, target, .. }| {
        let (mut fifo, region) = (sender.fifo(4096).unwrap(), target.export(8).unwrap());
        let (events, inbox) = (sender.events(), fifo.handle());
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC).unwrap();
        let interest = EpollEvent::new(EpollFlags::EPOLLIN, 0);
        epoll.add(&events, interest).unwrap();
        let readable = |millis: u16| epoll.wait(&mut [EpollEvent::empty()], millis).unwrap() == 1;
        let run_until = |done: &mut dyn FnMut() -> bool| loop {
            events.arm().unwrap();
            if done() {
                break;
            }
            assert!(readable(HANG.as_millis() as u16), "a wake-up was lost");
        };
        events.arm().unwrap();
        assert!(!readable(2));
        thread::scope(|scope| {
            scope.spawn(|| {
                for round in 1..=ROUNDS {
                    let asked = || region.atomic_u64(0).load(Acquire) == round;
                    target.wait_until(HANG, asked).unwrap();
                    target.send(inbox, round).unwrap();
                }
            });
            for _ in 0..ROUNDS {
                let mut add = sender.start(&PBox::add(region.handle(), 1u64)).unwrap();
                run_until(&mut || add.poll().unwrap().is_some());
                run_until(&mut || fifo.try_recv().unwrap().is_some());
            }
        });
    });
}

#[test]
fn threads_share_a_task() {
    const THREADS: usize = 6;
    // Together they want more staging buffers than there are.
    const LEN: usize = 600_000;
    on_every_path(|Pair { sender, target, .. }| {
        let region = target.export(8 + THREADS * LEN).unwrap();
        let work = |thread: usize| {
            let (remote, data) = (region.handle(), noise(thread as u64, LEN));
            let (mine, mut back) = (remote.at(8 + thread * LEN), vec![0; LEN]);
            sender.write(mine, &data).unwrap();
            sender.read(mine, &mut back).unwrap();
            assert_same(&back, &data, thread);
            Vec::from_iter((0..50).map(|_| sender.fetch_add(remote, 1).unwrap()))
        };
        let mut tickets = in_parallel(0..THREADS, work).concat();
        tickets.sort_unstable();
        assert!(tickets.into_iter().eq(0..50 * THREADS as u64));
    });
}

#[test]
fn closing_a_task_ends_the_waits_of_its_clones() {
    on_every_path(|Pair { sender, target, .. }| {
        let mut fifo = target.fifo(64).unwrap();
        let remote = fifo.handle();
        sender.call(&PBox::nop(remote)).unwrap();
        thread::scope(|scope| {
            let waiter = scope.spawn(|| fifo.recv().map(drop));
            thread::sleep(MOMENT / 4);
            target.clone().close().unwrap();
            assert!(matches!(waiter.join().unwrap(), Err(Error::Closed)));
        });
        assert!(matches!(target.export(8), Err(Error::Closed)));
        assert!(matches!(target.write(remote, 1u8), Err(Error::Closed)));
        assert_gone(sender, remote);
    });
}
