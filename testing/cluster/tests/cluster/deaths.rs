//! Tasks and daemons that are killed, stopped, restarted or forked.

use std::os::fd::AsFd;
use std::thread;
use std::time::Duration;

use mbcf_lab::{Link, Signal};
use mbcf_user::{Effect, Error, Fault, Handle, NodeId, PBox, Task};
use nix::unistd::ForkResult;

use crate::support::child::Line;
use crate::support::*;
use crate::wire::capture_add;

#[test]
fn a_killed_target_is_answered_for_and_its_successor_is_not_mistaken_for_it() {
    on_every_path(
        |Pair {
             cluster,
             path,
             sender,
             ..
         }| {
            let tasks = cluster.tasks(path.node);
            let (child, old) = cluster.exporter(path.node, path.target);
            sender.write(old, 1u64).unwrap();
            child.stop();
            let mut under_way = sender.start(&PBox::fetch_add(old, 1u64)).unwrap();
            drop(child);
            match under_way.wait_timeout(HANG) {
                Ok(reply) => assert_eq!((path.target, reply.value()), (Via::Daemon, 1)),
                failed => assert!(matches!(
                    fault(failed),
                    Fault::NoSuchTask | Fault::PeerReset
                )),
            }
            eventually("its death is noticed", || cluster.tasks(path.node) == tasks);
            let (_successor, new) = cluster.exporter(path.node, path.target);
            assert_gone(sender, old);
            assert_eq!(sender.swap(new, 5).unwrap(), 0);
        },
    );
}

#[test]
fn a_dead_node_gives_an_error_that_says_the_outcome_is_unknown() {
    in_parallel([Link::Ethernet, Link::Udp], |link| {
        let cluster = Cluster::with_peer_timeout(link, "2s");
        let pairs = Path::NETWORK.map(|path| {
            let pair = cluster.pair(path);
            let region = pair.target.export(8).unwrap();
            pair.sender.write(region.handle(), 1u64).unwrap();
            (pair.sender, region)
        });
        cluster.set_loss(100.0).unwrap();
        in_parallel(&pairs, |(sender, region)| {
            let remote = region.handle();
            let nowhere = Handle::new(NodeId(9), remote.task(), remote.key(), 16, 8);
            let unsent = sender.start(&PBox::nop(nowhere)).unwrap();
            sender.post(&PBox::add(remote, 1u64)).unwrap();
            let cause = fault(sender.fence());
            assert_eq!((cause, cause.effect()), (Fault::PeerLost, Effect::Unknown));
            assert_eq!(fault(unsent.wait()), Fault::Unreachable);
        });
        // What was given up is not delivered late, and the peers find each other again.
        cluster.set_loss(0.0).unwrap();
        for (sender, region) in &pairs {
            assert_eq!(sender.fetch_add(region.handle(), 0).unwrap(), 1);
        }
    });
}

#[test]
fn nothing_from_before_a_restart_is_applied_after_it() {
    let cluster = Cluster::start(config(Link::Ethernet));
    for path in Path::NETWORK {
        let Pair { sender, target, .. } = cluster.pair(path);
        let (old, tap) = (target.export(8).unwrap(), cluster.tap(1));
        let frame = capture_add(&tap, &sender, old.handle());
        cluster.stop_daemon(2, Signal::SIGKILL).unwrap();
        assert!(target.wait_until(HANG, || false).is_err());
        let mut under_way = sender.start(&PBox::add(old.handle(), 1u64)).unwrap();
        cluster.start_daemon(2).unwrap();
        let new = cluster.attach(2, path.target).export(8).unwrap();
        assert_eq!(new.addr(), old.addr());
        tap.inject(&frame);
        let cause = fault(under_way.wait_timeout(HANG));
        assert!(
            matches!(cause, Fault::PeerReset | Fault::NoSuchTask),
            "{cause}"
        );
        assert_gone(&sender, old.handle());
        assert_eq!(sender.fetch_add(new.handle(), 0).unwrap(), 0);
        tap.inject(&frame);
        assert_eq!(sender.fetch_add(new.handle(), 0).unwrap(), 0);
    }
}

#[test]
fn a_replayed_frame_does_not_reach_the_successor_of_a_killed_task() {
    let cluster = Cluster::start(config(Link::Ethernet));
    for path in Path::NETWORK {
        let (sender, tap) = (cluster.attach(1, path.sender), cluster.tap(1));
        let (child, old) = cluster.exporter(2, path.target);
        let frame = capture_add(&tap, &sender, old);
        drop(child);
        eventually("its death is noticed", || cluster.tasks(2) == 0);
        let successor = cluster.attach(2, path.target);
        successor.set_key(old.key()).unwrap();
        let new = successor.export(8).unwrap();
        assert_eq!(new.addr(), old.addr());
        for _ in 0..2 {
            tap.inject(&frame);
            assert_eq!(sender.fetch_add(new.handle(), 0).unwrap(), 0);
        }
        assert_gone(&sender, old);
    }
}

#[test]
fn blocked_calls_return_when_their_daemon_ends() {
    for link in [Link::Ethernet, Link::Udp] {
        let cluster = Cluster::start(config(link));
        let (child, stalled) = cluster.exporter(2, Via::Lane);
        child.stop();
        for signal in [Signal::SIGKILL, Signal::SIGTERM] {
            let tasks = Via::BOTH.map(|via| cluster.attach(1, via));
            thread::scope(|scope| {
                for task in &tasks {
                    let (mut fifo, events) = (task.fifo(64).unwrap(), task.events());
                    let pending = task.start(&PBox::read(stalled, 8)).unwrap();
                    let long = vec![0; 1 << 20];
                    let gone = |cause| assert_eq!(cause, Fault::DaemonGone);
                    scope.spawn(move || gone(fault(fifo.recv_timeout(HANG))));
                    scope.spawn(move || gone(fault(pending.wait())));
                    scope.spawn(move || gone(fault(task.write(stalled, &long))));
                    scope.spawn(move || {
                        while events.arm().is_ok() {
                            assert_ne!(mbcf_os::poll::wait(&[events.as_fd()], Some(HANG)), 0);
                        }
                    });
                }
                thread::sleep(MOMENT);
                let status = cluster.stop_daemon(1, signal).unwrap();
                assert_eq!(status.success(), signal == Signal::SIGTERM);
            });
            assert_eq!(cluster.socket(1).exists(), signal == Signal::SIGKILL);
            cluster.start_daemon(1).unwrap();
            for task in tasks {
                assert!(matches!(task.export(8), Err(Error::DaemonGone)));
            }
        }
    }
}

#[test]
fn a_daemon_restarts_100_times_in_a_row() {
    in_parallel([Link::Ethernet, Link::Udp], |link| {
        let cluster = Cluster::start(config(link));
        let counter = cluster.attach(1, Via::Daemon).export(8).unwrap();
        for round in 0..100 {
            let task = cluster.attach(2, Via::BOTH[round / 2 % 2]);
            assert_eq!(task.fetch_add(counter.handle(), 1).unwrap(), round as u64);
            let signal = [Signal::SIGKILL, Signal::SIGTERM][round % 2];
            cluster.stop_daemon(2, signal).unwrap();
            cluster.start_daemon(2).unwrap();
        }
    });
}

/// Attaches, exports, publishes, sends and detaches without end, so that a kill can meet any step.
#[test]
#[ignore = "a role"]
pub fn churner() {
    let Some(parent) = Line::to_parent() else {
        return;
    };
    let remote = parent.hear_handle();
    parent.say("starting");
    loop {
        let task = Task::attach().unwrap();
        let own = task.export(100_000).unwrap();
        // The name may still be its last life's.
        _ = task.directory().publish("churner", own.handle());
        let (fifo, mut long) = (task.fifo(4096).unwrap(), vec![0; 200_000]);
        task.post(&PBox::write(remote, own.slice(..))).unwrap();
        task.post(&PBox::fifo(fifo.handle(), &long[..3000]))
            .unwrap();
        task.write(remote, &long).unwrap();
        task.read(remote, &mut long).unwrap();
    }
}

/// Has node 1's daemon use streams to and from `remote`, which then stay for a quarter of a minute.
fn open_streams(cluster: &Cluster, remote: Handle) {
    let (task, mut bytes) = (cluster.attach(1, Via::Daemon), vec![0; 1 << 20]);
    let own = task.export(bytes.len()).unwrap();
    let moved = || ["stream_bytes_sent", "stream_bytes_received"].map(|it| cluster.counter(1, it));
    eventually("both ways use a stream", || {
        let before = moved();
        task.call(&PBox::write(remote, own.slice(..))).unwrap();
        task.read(remote, &mut bytes).unwrap();
        moved()
            .iter()
            .zip(before)
            .all(|(now, then)| now - then >= 1 << 20)
    });
}

#[test]
fn tasks_killed_at_any_moment_leave_nothing_behind() {
    on_paths(
        Path::NETWORK,
        |Pair {
             cluster,
             path,
             sender,
             target,
         }| {
            let region = target.export(1 << 20).unwrap();
            let pid = cluster.daemon_pid(1).unwrap();
            // The first lane makes the node memory, which stays.
            drop(cluster.attach(1, Via::Lane));
            open_streams(cluster, region.handle());
            eventually("the lane has gone", || cluster.tasks(1) == 1);
            let before = process::holdings(pid);
            // A new daemon's directory takes a while to answer, which no kill would outlast.
            let early = cluster.attach(1, Via::Daemon);
            early.directory().insert("early", "").unwrap();
            drop(early);
            for round in 0..15 {
                let child = cluster.child(1, path.sender, churner);
                child.line.say(region.handle().at(8));
                assert_eq!(child.line.hear(), "starting");
                thread::sleep(Duration::from_micros(60 * round * round));
                child.signal(Signal::SIGKILL);
                assert_eq!(child.status().code(), None);
                assert_eq!(sender.fetch_add(region.handle(), 1).unwrap(), round);
            }
            eventually("the tasks are forgotten", || cluster.tasks(1) == 1);
            eventually("their descriptors and memory are released", || {
                let (fds, maps) = process::holdings(pid);
                fds <= before.0 && maps <= before.1
            });
            let successor = cluster.attach(2, Via::Daemon);
            eventually("their name is free", || {
                successor.directory().insert("churner", "").is_ok()
            });
            successor.directory().remove("churner").unwrap();
            eventually("their lanes are free", || {
                let lanes = [(); 2].map(|()| cluster.attach(1, Via::Lane));
                lanes[1].id().lane().0 == 2 + u8::from(sender.is_direct())
            });
        },
    );
}

/// Forks. The child tells its parent's handle and its own, and then serves until the line ends.
#[test]
#[ignore = "a role"]
fn forker() {
    let Some(test) = Line::to_parent() else {
        return;
    };
    let task = Task::attach().unwrap();
    let (region, mut fifo) = (task.export(8).unwrap(), task.fifo(64).unwrap());
    let inherited = region.handle();
    let mut pending = task.start(&PBox::nop(inherited)).unwrap();
    // SAFETY: glibc and musl keep the allocator usable in the child, which takes no other lock
    // that the harness's idle thread could hold. The library's own are what is under test.
    if let ForkResult::Parent { .. } = unsafe { nix::unistd::fork() }.unwrap() {
        loop {
            thread::park();
        }
    }
    let outcomes = [
        task.write(inherited, 1u8),
        task.export(8).map(drop),
        task.fence(),
        task.events().arm(),
        pending.poll().map(drop),
        fifo.try_recv().map(drop),
        region.revoke(),
        task.close(),
    ];
    assert!(
        outcomes.iter().all(|one| matches!(one, Err(Error::Forked))),
        "{outcomes:?}"
    );
    let own = Task::attach().unwrap().export(8).unwrap();
    // It keeps its copies of the parent's descriptors, through `fifo`.
    drop((region, pending));
    test.say(fifo.handle());
    test.say(own.handle());
    test.hear();
    std::process::exit(0);
}

#[test]
fn a_forked_child_starts_afresh_and_does_not_hide_its_parents_death() {
    on_every_path(
        |Pair {
             cluster,
             path,
             sender,
             ..
         }| {
            let parent = cluster.child(path.node, path.target, forker);
            let (of_parent, of_child) = (parent.line.hear_handle(), parent.line.hear_handle());
            sender.send(of_parent, 1u8).unwrap();
            let tasks = cluster.tasks(path.node);
            parent.signal(Signal::SIGKILL);
            eventually("its death is noticed", || cluster.tasks(path.node) < tasks);
            assert_gone(sender, of_parent);
            let successor = cluster.attach(path.node, path.target).export(8).unwrap();
            for remote in [of_child, successor.handle()] {
                assert_eq!(sender.swap(remote, 1).unwrap(), 0);
            }
            let (channel, tasks) = (parent, cluster.tasks(path.node));
            drop(channel);
            eventually("the child goes too", || cluster.tasks(path.node) < tasks);
        },
    );
}
