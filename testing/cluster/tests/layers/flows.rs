//! Flow control for each peer.

use std::sync::atomic::Ordering::Acquire;
use std::thread;
use std::time::Duration;

use mbcf_lab::{Link, Signal};
use mbcf_user::{Backlog, Error, Fault, Flow, Handle, Load, MAX_RECORD, PBox, Task};

use crate::support::*;

fn lossy() -> Cluster {
    Cluster::start(config(Link::Ethernet).loss(5.0))
}

/// Most fit a slot, and the rest need staging buffers of every size.
fn record(number: usize) -> Vec<u8> {
    let len = match number % 64 {
        0 => 9000,
        1..8 => 1000,
        8..32 => 100,
        _ => 8,
    };
    noise(number as u64, len)
}

/// Needs slots and the largest staging buffers, and fails rather than wait for either.
fn assert_has_room(task: &Task, remote: Handle) {
    let block = vec![7; MAX_RECORD];
    for _ in 0..10 {
        task.try_post(&PBox::write(remote, &block).level(1))
            .unwrap();
    }
    for _ in 0..1500 {
        task.try_post(&PBox::write(remote, 7u64).level(1)).unwrap();
    }
    task.fence_on(mbcf_user::Fence::level(1), HANG).unwrap();
}

/// Posts until the flow would wait, and returns how many it took.
fn fill(flow: &Flow, pbox: &PBox<'_>) -> usize {
    let posts = std::iter::repeat_with(|| flow.try_post(pbox));
    let is_taken = |outcome: &_| match outcome {
        Err(Error::WouldBlock) => false,
        other => other.as_ref().map(|()| true).unwrap(),
    };
    posts.take(100_000).take_while(is_taken).count()
}

#[test]
fn a_suspended_peer_holds_up_no_other_and_then_gets_all_once_and_in_order() {
    const RECORDS: usize = 3000;
    let cluster = lossy();
    for path in Path::all() {
        let Pair { sender, target, .. } = cluster.pair(path);
        let mut fifo = target.fifo(2 << 20).unwrap();
        let other = cluster.attach(path.node, path.target);
        let elsewhere = other.export(MAX_RECORD).unwrap();
        let flow = sender.flow(fifo.handle());
        let post = |number| flow.post(&PBox::fifo(fifo.handle(), record(number)));

        (0..10).try_for_each(post).unwrap();
        flow.suspend().unwrap();
        (10..RECORDS).try_for_each(post).unwrap();
        sender.fence().unwrap();
        let held = Load {
            operations: RECORDS - 10,
            bytes: (10..RECORDS).map(|n| record(n).len() as u64).sum(),
        };
        let backlog = flow.backlog().unwrap();
        assert_eq!((backlog.held, backlog.under_way), (held, Load::default()));
        assert!(matches!(flow.fence(Duration::ZERO), Err(Error::TimedOut)));
        assert_has_room(&sender, elsewhere.handle());

        let mut expect = |numbers: std::ops::Range<usize>| {
            for number in numbers {
                let found = fifo.recv_timeout(HANG).unwrap().to_vec();
                assert_same(&found, &record(number), number);
            }
            assert!(fifo.try_recv().unwrap().is_none());
        };
        expect(0..10);
        // The sender makes no further call until all has come.
        flow.resume().unwrap();
        expect(10..RECORDS);
        flow.fence(HANG).unwrap();
        assert_eq!(flow.backlog().unwrap(), Backlog::default());
    }
}

#[test]
fn the_window_bounds_what_a_stalled_peer_takes_from_the_task() {
    let cluster = lossy();
    for (via, node) in [(Via::Daemon, 2), (Via::Lane, 2), (Via::Daemon, 1)] {
        let (sender, other) = (cluster.attach(1, via), cluster.attach(2, via));
        let elsewhere = other.export(MAX_RECORD).unwrap();
        let (child, remote) = cluster.exporter(node, Via::Lane);
        let (flow, add) = (sender.flow(remote), PBox::add(remote, 1u64));
        let set = |operations, bytes| flow.set_window(Load { operations, bytes }).unwrap();
        child.stop();

        set(5, 1000);
        assert_eq!(fill(&flow, &add), 5);
        set(1000, 80);
        assert_eq!(fill(&flow, &add), 5);
        let under_way = flow.backlog().unwrap().under_way;
        assert_eq!((under_way.operations, under_way.bytes), (10, 80));
        let waited = flow.wait_for_room(8, MOMENT);
        assert!(matches!(waited, Err(Error::TimedOut)));

        // No window gives it more than a quarter of the 32 large buffers, or of the slots.
        set(usize::MAX, u64::MAX);
        let block = PBox::write(remote.at(8), vec![1; 9000]);
        assert_eq!(fill(&flow, &block), 7);
        let adds = 10 + fill(&flow, &add);
        assert!(adds < 512);
        assert_has_room(&sender, elsewhere.handle());

        child.signal(Signal::SIGCONT);
        flow.wait_for_room(MAX_RECORD, HANG).unwrap();
        flow.fence(HANG).unwrap();
        assert_eq!(sender.fetch_add(remote, 0).unwrap(), adds as u64);
    }
}

#[test]
fn suspending_and_resuming_under_a_busy_sender_keeps_the_order() {
    let cluster = lossy();
    for via in Via::BOTH {
        let (sender, target) = (cluster.attach(1, via), cluster.attach(2, via));
        let mut fifo = target.fifo(1 << 20).unwrap();
        let (flow, remote) = (sender.flow(fifo.handle()), fifo.handle());
        let mut random = fastrand::Rng::with_seed(1);
        thread::scope(|scope| {
            let poster = scope.spawn(|| {
                (0..3000u32).for_each(|number| flow.post(&PBox::fifo(remote, number)).unwrap());
                flow.fence(HANG).unwrap();
            });
            while !poster.is_finished() {
                flow.suspend().unwrap();
                let (operations, bytes) = (random.usize(1..200), 1 << 20);
                flow.set_window(Load { operations, bytes }).unwrap();
                flow.resume().unwrap();
                thread::sleep(Duration::from_micros(random.u64(..500)));
            }
        });
        let next = || Some(u32::from_le_bytes(fifo.try_recv().unwrap()?.array(0)?));
        assert!(std::iter::from_fn(next).eq(0..3000));
    }
}

#[test]
fn a_flow_is_bounded_reports_failures_and_sends_what_it_holds_when_dropped() {
    let cluster = lossy();
    let (sender, target) = (cluster.attach(1, Via::Daemon), cluster.attach(1, Via::Lane));
    let (region, own) = (target.export(1 << 20).unwrap(), sender.export(8).unwrap());
    let (remote, flow) = (region.handle(), sender.flow(region.handle()));
    let outside = PBox::write(remote.at(1 << 20), 1u64);
    for wrong in [
        flow.post(&PBox::nop(own.handle())),
        flow.post(&PBox::write(remote, vec![0; MAX_RECORD + 1])),
        flow.set_window(Load::default()),
    ] {
        assert!(matches!(wrong, Err(Error::Invalid(_))));
    }
    flow.post(&outside).unwrap();
    assert_eq!(fault(flow.fence(HANG)), Fault::OutOfRange);
    sender.fence().unwrap();

    flow.suspend().unwrap();
    let block = PBox::write(remote.at(8), vec![1; MAX_RECORD]);
    assert_eq!(fill(&flow, &block), 256);
    flow.resume().unwrap();
    flow.fence(HANG).unwrap();

    flow.suspend().unwrap();
    flow.post(&outside).unwrap();
    assert_eq!(fill(&flow, &PBox::add(remote, 1u64)), 65_535);
    drop(flow);
    assert_eq!(fault(sender.fence()), Fault::OutOfRange);
    assert_eq!(region.atomic_u64(0).load(Acquire), 65_535);
}

#[test]
fn what_is_held_behind_a_loss_comes_back_unsent() {
    let cluster = Cluster::with_peer_timeout(Link::Ethernet, "500ms");
    let Pair { sender, target, .. } = cluster.pair(Path::NETWORK[0]);
    let region = target.export(8).unwrap();
    let (remote, flow) = (region.handle(), sender.flow(region.handle()));
    cluster.set_link_up(2, false).unwrap();
    flow.post(&PBox::write(remote, 1u32)).unwrap();
    flow.suspend().unwrap();
    flow.post(&PBox::write(remote.at(4), 2u32)).unwrap();
    sender.fence().unwrap();
    cluster.set_link_up(2, true).unwrap();

    flow.resume().unwrap();
    let Err(Error::Failed(failure)) = flow.post(&PBox::nop(remote)) else {
        panic!("the loss is not reported");
    };
    assert!(failure.fault.is_loss());
    let [held] = &failure.others[..] else {
        panic!("{failure:?}");
    };
    assert_eq!(held.fault, Fault::AfterLoss);
    assert_eq!(held.request.bytes(), Some(&[2, 0, 0, 0][..]));
    assert_eq!(region.to_vec(..), [0; 8]);
}
