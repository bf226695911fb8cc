//! What is particular to direct lanes.

use std::sync::atomic::Ordering::Acquire;
use std::thread;
use std::time::Duration;

use mbcf_lab::{Link, Signal};
use mbcf_user::{Error, Fence, PBox};

use crate::support::*;

#[test]
fn the_daemons_receive_none_of_a_lanes_frames() {
    on_paths([Path::NETWORK[1]], |pair| {
        let region = pair.target.export(8).unwrap();
        let add = || pair.sender.fetch_add(region.handle(), 1).unwrap();
        let received = || [1, 2].map(|node| pair.cluster.counter(node, "frames_received"));
        let before: u64 = (add(), received().iter().sum()).1;
        (1..=2000).for_each(|count| assert_eq!(add(), count));
        // They still hear each other's announcements.
        assert!(received().iter().sum::<u64>() - before < 100);
        assert_eq!(pair.cluster.counter(2, "commands_served"), 0);
    });
}

#[test]
fn a_task_is_served_after_it_stops_polling_and_while_it_computes() {
    on_every_path(|Pair { sender, target, .. }| {
        let region = target.export(8).unwrap();
        let count = || region.atomic_u64(0).load(Acquire);
        thread::scope(|scope| {
            scope.spawn(|| {
                target.wait_until(HANG, || count() >= 5).unwrap();
                let start = std::time::Instant::now();
                while count() < 10 && start.elapsed() < HANG {
                    std::hint::spin_loop();
                }
            });
            (0..10).for_each(|n| assert_eq!(sender.fetch_add(region.handle(), 1).unwrap(), n));
        });
        thread::sleep(MOMENT);
        assert_eq!(sender.fetch_add(region.handle(), 1).unwrap(), 10);
    });
}

#[test]
fn a_burst_is_sent_although_the_program_makes_no_further_call() {
    on_every_path(|Pair { sender, target, .. }| {
        let (region, mut total) = (target.export(8).unwrap(), 0);
        for burst in [1, 9, 10, 50, 700] {
            let add = PBox::add(region.handle(), 1u64);
            (0..burst).for_each(|_| sender.post(&add).unwrap());
            total += burst;
            eventually("all land", || region.atomic_u64(0).load(Acquire) == total);
        }
    });
}

/// A program that keeps a window of operations waits for the oldest while later ones are under way.
#[test]
fn waiting_for_an_operation_that_has_ended_sends_nothing() {
    let cluster = Cluster::start(config(Link::Ethernet));
    let Pair { sender, target, .. } = cluster.pair(Path::NETWORK[1]);
    let region = target.export(8).unwrap();
    let add = PBox::add(region.handle(), 1u64);
    let ended = Vec::from_iter((0..200).map(|_| sender.start(&add).unwrap()));
    sender.fence().unwrap();
    let before = sender.frames_sent().unwrap();
    for pending in ended {
        sender.post(&add).unwrap();
        pending.wait().unwrap();
    }
    // One for each addition at most, and a few probes if the target has to wait for a core.
    assert!(sender.frames_sent().unwrap() - before < 250);
}

#[test]
fn a_stopped_task_is_not_dead() {
    in_parallel([Link::Ethernet, Link::Udp], |link| {
        let cluster = Cluster::with_peer_timeout(link, "2s");
        in_parallel(Path::all(), |path| {
            let sender = cluster.attach(1, path.sender);
            let (child, remote) = cluster.exporter(path.node, path.target);
            sender.write(remote, 1u64).unwrap();
            child.stop();
            // One sender had a channel to it before, and the other had none.
            let senders = [sender, cluster.attach(1, path.sender)];
            let adds = senders.map(|task| task.start(&PBox::fetch_add(remote, 1u64)).unwrap());
            thread::sleep(Duration::from_secs(5));
            for mut add in adds {
                if path.target == Via::Daemon {
                    add.wait_timeout(HANG).unwrap();
                } else {
                    child.signal(Signal::SIGCONT);
                    add.wait()
                        .unwrap_or_else(|error| panic!("{path:?}: {error}"));
                }
            }
            child.signal(Signal::SIGCONT);
            child.line.say("first word?");
            assert_eq!(child.line.hear(), "3");
        });
    });
}

#[test]
fn all_63_lanes_can_be_taken_and_are_free_again_afterwards() {
    for link in [Link::Ethernet, Link::Udp] {
        let cluster = Cluster::start(config(link));
        let lane = || cluster.attach(2, Via::Lane).export(8).unwrap();
        let mut regions = Vec::from_iter((0..63).map(|_| lane()));
        let refused = cluster.options(2, Via::Lane).attach().unwrap_err();
        assert!(
            matches!(&refused, Error::Limit(why) if why.contains("63")),
            "{refused}"
        );
        let (sender, gone) = (cluster.attach(1, Via::Daemon), regions[20].handle());
        sender.call(&PBox::nop(gone)).unwrap();
        drop(regions.remove(20));
        regions.push(lane());
        assert_gone(&sender, gone);
        for region in &regions {
            assert_eq!(sender.swap(region.handle(), 1).unwrap(), 0);
        }
    }
}

#[test]
fn a_lane_with_a_fixed_port_can_be_taken_again_at_once() {
    let cluster = Cluster::start(config(Link::Udp).daemon_args(["--lane-ports", "7000"]));
    let sender = cluster.attach(1, Via::Daemon);
    for _ in 0..100 {
        let region = cluster.attach(2, Via::Lane).export(8).unwrap();
        assert_eq!(sender.swap(region.handle(), 1).unwrap(), 0);
    }
}

/// Its last acknowledgement may be lost, and then nobody is left to repeat it.
#[test]
fn a_target_that_leaves_on_seeing_a_flag_does_not_fail_the_write() {
    in_parallel([Link::Ethernet, Link::Udp], |link| {
        let cluster = Cluster::start(config(link).loss(20.0).offload(false));
        for path in Path::all().flat_map(|path| [path; 4]) {
            let Pair { sender, target, .. } = cluster.pair(path);
            let region = target.export(4).unwrap();
            let write = PBox::write_flag(region.handle(), b"", region.handle(), 1);
            sender.post(&write).unwrap();
            region.wait_flag(0, 1, HANG).unwrap();
            target.close().unwrap();
            sender.fence_on(Fence::ALL, HANG).unwrap();
        }
    });
}
