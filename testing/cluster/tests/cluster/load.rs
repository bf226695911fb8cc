//! An idle cluster, and a crowded one.

use std::sync::atomic::Ordering::Acquire;
use std::thread;
use std::time::{Duration, Instant};

use mbcf_lab::Link;
use mbcf_user::{PBox, Task};

use crate::support::child::Line;
use crate::support::*;

/// Waits in the library, for a record that never comes.
#[test]
#[ignore = "a role"]
fn waiter() {
    if let Some(parent) = Line::to_parent() {
        let mut fifo = Task::attach().unwrap().fifo(64).unwrap();
        parent.say(fifo.handle());
        _ = fifo.recv();
    }
}

/// CPU time is counted, not the clock's, so load on the machine does not move the figure.
#[test]
fn idle_daemons_and_tasks_use_under_one_percent_of_a_core() {
    in_parallel([Link::Ethernet, Link::Udp], |link| {
        let cluster = Cluster::start(config(link));
        let (sender, mut children) = (cluster.attach(1, Via::Daemon), Vec::new());
        for via in Via::BOTH {
            children.push(cluster.child(2, via, waiter));
            children.push(cluster.child(2, via, child::exporter));
        }
        for child in &children {
            sender.call(&PBox::nop(child.line.hear_handle())).unwrap();
        }
        let daemons = [1, 2].map(|node| cluster.daemon_pid(node).unwrap());
        in_parallel(
            children.iter().map(|child| child.pid()).chain(daemons),
            |pid| {
                eventually("it is idle for a second", || {
                    let (start, before) = (Instant::now(), process::cpu_time(pid));
                    thread::sleep(Duration::from_secs(1));
                    process::cpu_time(pid) - before < start.elapsed() / 100
                });
            },
        );
        assert!(process::own_memory_kib(daemons[1]) < 32 * 1024);
    });
}

#[test]
fn eight_ranks_and_their_daemons_share_the_cores() {
    const RANKS: u16 = 8;
    for (link, via) in [Link::Ethernet, Link::Udp].into_iter().zip(Via::BOTH) {
        let cluster = Cluster::start(config(link).nodes(RANKS).pin(true));
        let export = |node| cluster.attach(node, via).export(8).unwrap();
        let regions: Vec<_> = (1..=RANKS).map(export).collect();
        let arrive = regions.iter().map(|peer| PBox::add(peer.handle(), 1u64));
        let arrive: Vec<_> = arrive.collect();
        in_parallel(&regions, |own| {
            for barrier in 1..=100 {
                own.task().post_chain(&arrive).unwrap();
                let all_in = || own.atomic_u64(0).load(Acquire) >= barrier * u64::from(RANKS);
                own.task().wait_until(HANG, all_in).unwrap();
            }
            own.task().fence().unwrap();
        });
    }
}
